"""Methods as text: `[label=]target[:option=value...]`, such as `bold=lns:risk=0.001:time_limit=2`."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "false": False, "null": None}
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_OPTION = re.compile(r":(\w+)=")
_CLOSING = {"[": "]", "{": "}", '"': '"'}


def _bare_positions(text: str) -> Iterator[int]:
    """Return the positions outside any value that is in quotes or brackets."""
    awaited: list[str] = []
    for at, mark in enumerate(text):
        if awaited and mark == awaited[-1] and text[at - 1] != "\\":
            awaited.pop()
        elif mark in _CLOSING and awaited[-1:] != ['"'] and (awaited or text[at - 1 : at] == "="):
            awaited.append(_CLOSING[mark])
        elif not awaited:
            yield at


def _value(text: str) -> Any:
    """Parse a number, true, false, null, or JSON in quotes or brackets.

    Anything else stays as typed, such as 007.
    """
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _NUMBER.fullmatch(text):
        return int(text) if re.fullmatch(r"[+-]?\d{1,100}", text) else float(text)
    if text[:1] in _CLOSING:
        with suppress(ValueError, RecursionError):
            return json.loads(text)
    return text


def _names_a_file(target: str) -> bool:
    """Return whether this is the path of an existing file or folder, perhaps with `:Name` after it."""
    file, _, name = target.rpartition(":")
    paths = [target, file] if name.isidentifier() else [target]
    return any(os.path.exists(os.path.expanduser(path)) for path in paths)


def _label_and_target(text: str) -> tuple[str, str]:
    """Split off the label. Tools such as Hydra and Ray Tune put "=" in the names of folders."""
    if "=" not in text or _names_a_file(text):
        return "", text
    splits = [(text[:at], text[at + 1 :]) for at, mark in enumerate(text) if mark == "="]
    for label, target in splits:
        if _names_a_file(target):
            return label, target
    if not re.search(r"[/\\]", splits[-1][1]) or not re.search(r"\.(npz|zip|py:\w+)$", text):
        return splits[-1]
    return ("", text) if re.search(r"[/\\]", splits[0][0]) else splits[0]


def parts_of(text: str) -> tuple[str, str, dict[str, Any]]:
    """Return the label or "", the target, and the options."""
    marks = [found for at in _bare_positions(text) if (found := _OPTION.match(text, at))]
    ends = [*(mark.start() for mark in marks), len(text)]
    options = {mark[1]: _value(text[mark.end() : end]) for mark, end in zip(marks, ends[1:])}
    return *_label_and_target(text[: ends[0]]), options


def _commas_are_in_paths(text: str) -> bool:
    label, target, options = parts_of(text)
    with_commas = [part for part in (target, *options.values()) if isinstance(part, str) and "," in part]
    return "," not in label and bool(with_commas) and all(map(_names_a_file, with_commas))


def split_methods(text: str) -> list[str]:
    """Split a list of methods at its commas, except those inside a value or the path of an existing file."""
    ends = [*(at for at in _bare_positions(text) if text[at] == ","), len(text)]
    methods = []
    begin = 0
    while ends:
        end = next((end for end in reversed(ends) if _commas_are_in_paths(text[begin:end])), ends[0])
        methods.append(text[begin:end])
        begin = end + 1
        ends = ends[ends.index(end) + 1 :]
    return methods
