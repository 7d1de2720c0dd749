"""Starts and goals in whatever container they come, as a list in the order of the agents."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ndmapf_env.checks import InputError


def _agent_number(key: Any) -> int | None:
    found = re.fullmatch(r"(?:agent[_ -]?)?(\d{1,9})", str(key), re.IGNORECASE)
    return int(found[1]) if found else None


def _rows(table: Any, name: str) -> list[Any]:
    columns = {str(column).strip().lower(): column for column in table.columns}
    if len(table.columns) == 1:
        return table.iloc[:, 0].tolist()
    for word in ("col", "column"):
        if "row" in columns and word in columns:
            return list(zip(table[columns["row"]], table[columns[word]]))
    if list(table.columns) != [0, 1]:
        raise InputError(
            f"{name} has the columns {list(table.columns)}. Call them row and col: "
            "x is the column in MovingAI's files, and the row in POGEMA's."
        )
    return list(table.itertuples(index=False, name=None))


def agent_keys(starts: Any) -> list[Any] | None:
    """Return the keys of the starts in the order of the agents, if they are a dict.

    Numbered keys are sorted by number.
    """
    if not isinstance(starts, Mapping):
        return None
    numbers = {key: _agent_number(key) for key in starts}
    return list(starts) if None in numbers.values() else sorted(starts, key=lambda key: numbers[key] or 0)


def listed(items: Any, name: str, content: str) -> list[Any]:
    if isinstance(items, set | frozenset) and len(items) > 1:
        raise InputError(f"{name} must be a list with {content}. A set has no order.")
    if hasattr(items, "itertuples"):
        return _rows(items, name)
    if not isinstance(items, Iterable) or isinstance(items, str | Mapping):
        raise InputError(f"{name} must be a list with {content}, not {items!r:.200}.")
    return list(items)


def by_agent(items: Any, keys: list[Any] | None, name: str, content: str) -> list[Any]:
    """Return the values in the order of the agents. `keys` are those of the starts, if they have any."""
    if not isinstance(items, Mapping):
        return listed(items, name, content)
    if keys is None:
        keys = agent_keys(items) or []
        if list(map(_agent_number, keys)) != list(range(len(keys))):
            raise InputError(f"{name} is a dict, but starts is not, so its keys must be 0, 1, 2 and so on.")
    if set(keys) != set(items):
        raise InputError(f"starts and {name} name different agents: {set(keys) ^ set(items)!r:.200}.")
    return [items[key] for key in keys]
