"""Methods as text: `[label=]target[:option=value...]`, such as `bold=lns:risk=0.001:time_limit=2`."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_WORDS = {"true": True, "false": False, "null": None}
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_OPTION = re.compile(r":(\w+)=")
_IN_A_FOLDER = re.compile(r"([/\\][^/\\:]*=[^/\\:]*|^[^:]*=[-+.\de]*\d)(?<!\.npz)(?<!\.zip)$")
_CLOSING = {"[": "]", "{": "}", '"': '"'}


def _bare_positions(text: str) -> Iterator[int]:
    """Return the positions outside any value that is in quotes or brackets."""
    awaited: list[str] = []
    for at, mark in enumerate(text):
        if awaited and mark == awaited[-1] and text[at - 1] != "\\":
            awaited.pop()
        elif mark in _CLOSING and awaited[-1:] != ['"'] and (awaited or text[at - 1 : at] in "=,"):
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


def _label_and_target(text: str) -> tuple[str, str]:
    """Split off the label, which has no slash. Tools such as Hydra put "=" in the names of folders."""
    if quoted := re.fullmatch(r'(?:(.*)=)?"(.*)"', text):
        return quoted[1] or "", quoted[2]
    first, *rest = re.split(r"[/\\]", text)
    label = first.partition("=")[0] if rest and "=" in first else first.rpartition("=")[0]
    return label, text[len(label) + 1 :] if label else text


def parts_of(text: str) -> tuple[str, str, dict[str, Any]]:
    """Return the label or "", the target, and the options."""
    marks = [found for at in _bare_positions(text) if (found := _OPTION.match(text, at))]
    ends = [*(mark.start() for mark in marks), len(text)]
    options = {mark[1]: _value(text[mark.end() : end]) for mark, end in zip(marks, ends[1:])}
    return *_label_and_target(text[: ends[0]]), options


def split_methods(text: str) -> list[str]:
    """Split a list of methods at its commas, except those inside a value or a folder like lr=1,gamma=2."""
    methods = []
    begin = 0
    for at in _bare_positions(text):
        if text[at] == "," and not (
            _IN_A_FOLDER.search(text[begin:at]) and re.match(r"[\w.]+=", text[at + 1 :])
        ):
            methods.append(text[begin:at])
            begin = at + 1
    return [*methods, text[begin:]]
