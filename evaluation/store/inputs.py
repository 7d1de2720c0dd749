"""The files and folders that each method names, as a run last left them.

A method may write some of them, such as a log. So they are compared with their state after the run, and not
before it. If a run was killed, that state is unknown for the files that the method was seen to write.
"""

import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from evaluation.running.files import Hashes, content_hash
from evaluation.store.identity import Identity
from ndmapf_env.files.storage import read_text, write_atomically

_FILE = "inputs.json"
_MOST_FILES = 5000  # in one folder
_MOST_HASHED_BYTES = 64 << 20  # A larger file in a folder goes by its size and its time of change.
_TOO_MANY = "too many files"
_SECONDS_BETWEEN_UPDATES = 10


def _is_a_run(folder: str) -> bool:
    return all(os.path.exists(os.path.join(folder, name)) for name in ("manifest.json", "instances/0.json"))


def _is_no_input(folder: str) -> bool:
    """Hidden folders, caches, virtual environments and the folders of runs are left out."""
    name = os.path.basename(folder)
    is_a_venv = os.path.exists(os.path.join(folder, "pyvenv.cfg"))
    return name.startswith(".") or name == "__pycache__" or is_a_venv or _is_a_run(folder)


def _files_under(folder: str, run: Path) -> Iterator[str]:
    visited = {str(run)}
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not _is_no_input(os.path.join(parent, name)))
        paths = (os.path.join(parent, name) for name in sorted(files) if not name.startswith("."))
        yield from filter(os.path.isfile, paths)


def _quick_hash(path: str) -> str:
    with suppress(OSError):
        if (status := os.stat(path)).st_size > _MOST_HASHED_BYTES:
            return f"{status.st_size} bytes at {status.st_mtime_ns}"
    return content_hash(path)


def _snapshot(identity: Identity, run: Path) -> Hashes:
    """Hash all that the method names, by the name that it uses. Our own methods take no folders."""
    found = Hashes()
    for text in dict.fromkeys(identity.paths):
        path = os.path.expanduser(text) if "\0" not in text else ""
        if not identity.is_built_in and not os.path.exists(path) and os.path.isfile(f"{path}.zip"):
            text, path = f"{text}.zip", f"{path}.zip"  # Stable-Baselines3 adds that suffix.
        if not text.strip("/") or not os.path.exists(path) or Path(path).resolve().is_relative_to(run):
            continue
        if os.path.isfile(path):
            found[text] = content_hash(path)
        elif os.path.isdir(path) and not identity.is_built_in and not _is_a_run(path):
            files = list(islice(_files_under(path, run), _MOST_FILES + 1))
            if len(files) > _MOST_FILES:
                found[text] = _TOO_MANY
            else:
                found |= {
                    os.path.join(text, os.path.relpath(file, path)): _quick_hash(file) for file in files
                }
    return found


def _differing(then: Hashes, now: Hashes) -> list[str]:
    return sorted(name for name in then.keys() | now.keys() if then.get(name) != now.get(name))


def _has_moved(name: str, then: Hashes, now: Hashes) -> bool:
    """A project that was moved has the same files under other absolute paths."""
    here, there = (then, now) if name in then else (now, then)
    return name not in there and any(
        other not in here and os.path.basename(other) == os.path.basename(name) and content == here[name]
        for other, content in there.items()
    )


class NamedInputs:
    def __init__(self, folder: Path, identities: Mapping[str, Identity]) -> None:
        self._folder = folder.resolve()
        self._identities = identities
        self._latest = {label: _snapshot(identity, self._folder) for label, identity in identities.items()}
        self._stored: dict[str, Hashes] = {}
        self._written: set[str] = set()  # by the methods
        self._was_killed = False
        self._updated: dict[str, float] = {}
        with suppress(ValueError, LookupError, TypeError, AttributeError):
            state = json.loads(read_text(folder / _FILE))
            self._written = set(state["written"])
            self._was_killed = bool(state["is_running"])
            self._stored = {label: dict(files) for label, files in state["methods"].items()}

    def doubt(self, label: str, recorded: set[str]) -> str:
        """Return why the method may have changed, or "". `recorded` has the hashes that its jobs stored."""
        now = self._latest[label]
        if large := [name for name, content in now.items() if content == _TOO_MANY]:
            return f"names the folder {large[0]}, which has too many files to tell whether it has changed"
        if (then := self._stored.get(label)) is None:
            unknown = [name for name, content in now.items() if content not in recorded]
            return f"names {unknown[0]}, whose earlier content was not recorded" if unknown else ""
        excused = self._written if self._was_killed else ()
        changed = (name for name in _differing(then, now) if name not in excused)
        name = next((name for name in changed if not _has_moved(name, then, now)), None)
        return f"names {name}, which is not as it was after the last run" if name else ""

    def _update(self, label: str) -> None:
        now = _snapshot(self._identities[label], self._folder)
        self._written.update(_differing(self._latest[label], now))
        self._latest[label] = now
        self._updated[label] = time.monotonic()

    def _save(self, is_running: bool) -> None:
        state = {"is_running": is_running, "written": sorted(self._written), "methods": self._latest}
        write_atomically(self._folder / _FILE, json.dumps(state, indent=1))

    def begin(self) -> None:
        self._save(is_running=True)

    def after_a_job(self, label: str) -> None:
        if time.monotonic() - self._updated.get(label, -_SECONDS_BETWEEN_UPDATES) >= _SECONDS_BETWEEN_UPDATES:
            self._update(label)
            self._save(is_running=True)

    def end(self) -> None:
        for label in self._identities:
            self._update(label)
        self._save(is_running=False)
