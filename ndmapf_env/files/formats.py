"""Saying what a file is, when it is not what was asked for."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ndmapf_env.checks import InputError
from ndmapf_env.files.storage import FilePath

MAP = "a MovingAI map"
SCENARIO = "a MovingAI scenario"
INSTANCE = "an instance JSON file"
POGEMA = "a POGEMA configuration"
ROS_MAP = "the YAML file of a ROS map"
_OPTIONS = {MAP: "--map", ROS_MAP: "--map", SCENARIO: "--scen", INSTANCE: "--instance", POGEMA: "--pogema"}

# The first that matches the file's beginning names it.
_SIGNS = {
    rb"\APK\x03\x04": "a zip archive (such as .npz or .xlsx)",
    rb"\A(\x1f\x8b|BZh|\xfd7zXZ)": "a compressed file",
    rb"\A(\x89PNG|\xff\xd8\xff|GIF8|P[1-6]\s)": "an image",
    rb"\A(\x93NUMPY|\x80[\x02-\x05])": "a NumPy or pickle file",
    rb"\A%PDF": "a PDF",
    rb"(?i)\A\s*<(!doctype html|html)": "a web page",
    rb"\A\s*<(\?xml|graphml|root)": "an XML file (such as GraphML)",
    rb"\Aversion https://git-lfs": "a Git LFS pointer",
    rb'"(mapFile|agentFile|taskFile)"': "a League of Robot Runners problem (only its map can be read)",
    rb'"nodes"\s*:': "a node-link JSON graph (load it with NetworkX, and pass it to Instance.on_graph)",
    rb'\A\s*\{\s*"': INSTANCE,
    rb"(?i)\A\s*(type \w+|height \d+|width \d+)\s": MAP,
    rb"(?i)\A\s*version[ \t]+[\d.]+\s": SCENARIO,
    rb"(?m)^(scenarios|environment|algorithms):": POGEMA,
    rb"\A[^\n]*: \|-?\s": "POGEMA's maps.yaml (name the configuration beside it)",
    rb"(?m)^(image|resolution):": ROS_MAP,
    rb"(?m)^(agents|map):": "a YAML file of another program",
    rb"\A(#[^\n]*\n)*\s*\d+\s*\n(\d+[,\d]*\s*\n){2}": "a League of Robot Runners list of agents or tasks",
    rb"\A\s*\d+,\d+\s*\n": "a map in another layout (with its size as rows,columns)",
}


def _sniffed(path: FilePath) -> str | None:
    with suppress(OSError, ValueError), open(path, "rb") as file:
        head = file.read(4096).removeprefix(b"\xef\xbb\xbf")
        return next((name for sign, name in _SIGNS.items() if re.search(sign, head)), None)
    return None


@contextmanager
def expecting(expected: str, path: FilePath) -> Iterator[None]:
    """If reading fails and the file looks like something else, the error says so."""
    try:
        yield
    except InputError as error:
        if (found := _sniffed(path)) in (None, expected):
            raise
        advice = (
            f"Commands take it with {_OPTIONS[found]}."
            if found in _OPTIONS
            else "ndmapf does not read that here."
        )
        raise InputError(f"{path} looks like {found}, not {expected}. {advice} ({error})") from None
