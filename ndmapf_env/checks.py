"""The error for bad input, the stated limits, and the checks that raise it."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

MAX_SIDE = 4096
MAX_VERTICES = 1 << 20
MAX_DEGREE = 4096
MAX_ACTION_TABLE = 1 << 24
MAX_OUTCOMES = 1 << 25
MAX_AGENTS = 10_000
MAX_DURATION = 10_000
MAX_CYCLES = 10_000_000
MAX_VIEW_RADIUS = 64
MAX_FILE_BYTES = 64 << 20
MAX_ENV_BYTES = 8 << 30
MAX_SEED = (1 << 64) - 1


class InputError(ValueError):
    """This error is raised for bad input. It is a `ValueError`, and its message names the cause."""


class Unsupported(InputError):
    """A planner cannot work on this kind of instance."""


class InputTypeError(InputError, TypeError):
    """Bad input for which Python itself would raise a TypeError."""


class MissingExtra(ImportError):
    @classmethod
    def of(cls, extra: str, purpose: str) -> "MissingExtra":
        return cls(
            f'{purpose} needs the {extra} extra. Run pip install "ndmapf[{extra}] @ git+URL" with its '
            f'repository\'s URL, or in a clone pip install ".[{extra}]"'
        )


def check_bool(value: Any, name: str) -> bool:
    """Return `value` as a bool if it is one, or 0 or 1. Text such as "false" would count as true."""
    if isinstance(value, str) or getattr(value, "shape", ()) != () or value not in (True, False):
        raise InputTypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_int(value: Any, name: str, low: int, high: float = math.inf) -> int:
    """Return `value` as an int if it is a whole number from `low` to `high`."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise InputTypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low}, not {value}.")
    if int(value) > high:
        raise InputError(f"{name} is {value}, past the limit of {high}.")
    return int(value)


def check_float(value: Any, name: str, low: float, high: float = math.inf) -> float:
    """Return `value` as a float if it lies from `low` to `high`. NaN never does."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if math.isnan(result):
        raise InputError(f"{name} is NaN; it must be a number.")
    if not low <= result <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {allowed}, not {'negative: ' if result < 0 else ''}{value}.")
    return result


def suggest(word: Any, known: Iterable[str]) -> str:
    """Return a sentence that offers the known word nearest to `word`, or else all of them."""
    known = list(known)
    near = difflib.get_close_matches(str(word).lower(), known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(known)}."


def check_choice(value: Any, name: str, known: Iterable[str]) -> str:
    """Return `value` if it is one of `known`."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, known)}")
    return str(value)
