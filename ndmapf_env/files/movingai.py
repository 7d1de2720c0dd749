"""The .map and .scen formats of the MovingAI benchmark. There, x is the column."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import MAX_AGENTS, MAX_SIDE, InputError, check_int
from ndmapf_env.files.data import find
from ndmapf_env.files.map_text import as_obstacles, check_row
from ndmapf_env.files.scenario import Cell, Scenario, origin_of
from ndmapf_env.files.storage import FilePath, numbered_lines, read_text

_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_LENGTH = re.compile(r"[+-]?[0-9]*[.,]?[0-9]+(e[+-]?[0-9]+)?", re.IGNORECASE)
_COMMENT = re.compile(r"(?<!\S)(#|//)(\s.*|[^\d]*$)|^#.*")
_MOST_WORDS = 100  # of a row,
_MOST_CHARACTERS = 2000  # without its comment and its runs of spaces
_FIELDS = 9
_UNSTATED = 0  # as a width or a height


def _lines(text: str, path: FilePath) -> Iterator[tuple[str, str]]:
    """Yield each line that is not blank, with its location for error messages."""
    for number, line in numbered_lines(text):
        yield f"{path}, line {number}", line.strip()


def _size(path: FilePath, lines: Iterator[tuple[str, str]]) -> tuple[int, int]:
    size: dict[str, int] = {}
    for where, line in lines:
        key, *values = line.lower().split(maxsplit=2)
        if key == "map" and not values:
            if missing := [side for side in ("height", "width") if side not in size]:
                raise InputError(f"{where}: the header gives no {missing[0]}.")
            return size["height"], size["width"]
        if key in size:
            raise InputError(f"{where}: the header gives the {key} twice.")
        if key in ("height", "width") and len(values) == 1 and _WHOLE.fullmatch(values[0]):
            size[key] = check_int(int(values[0]), f"{where}: the {key}", 1, MAX_SIDE)
        elif key != "type":
            raise InputError(f"{where}: expected 'type', 'height N', 'width N' or 'map', not {line[:40]!r}.")
    raise InputError(f"{path}: the line 'map' is missing, so this is empty or not a MovingAI map.")


def read_map(file: FilePath) -> BoolArray:
    """Read a MovingAI map, and return where it has obstacles."""
    path = find(file, ".map")
    return map_from_text(read_text(path), path)


def map_from_text(text: str, path: FilePath) -> BoolArray:
    lines = _lines(text, path)
    height, width = _size(path, lines)
    rows: list[str] = []
    for where, line in lines:
        if len(rows) == height:
            raise InputError(f"{where}: there are more rows than the header's height of {height}.")
        rows.append(check_row(line, width, where))
    if len(rows) < height:
        raise InputError(f"{path}: there are {len(rows)} rows, but the header's height is {height}.")
    return as_obstacles(rows)


def _fields(line: str) -> list[str]:
    fields = [field.strip('"') for field in line.replace(";", " ").split()]
    if len(fields) < _FIELDS and line.count(",") >= _FIELDS - 2:
        return [field.strip('" ') for field in re.sub(r'"(\d+),(\d+)"$', r"\1.\2", line).split(",")]
    return fields


def _numbers(where: str, line: str, has_lengths: bool) -> list[int]:
    """Parse the width, the height, and the x and y of the start and the goal. They are counted from the
    right, because map names may hold spaces.
    """
    if len(line) > _MOST_CHARACTERS:
        raise InputError(f"{where}: the row is past the limit of {_MOST_CHARACTERS} characters.")
    coordinates = re.split(r"[\s,;]+", line)
    if len(coordinates) == 4 and all(map(_WHOLE.fullmatch, coordinates)):
        return [_UNSTATED, _UNSTATED, *map(int, coordinates)]
    fields = _fields(line) if has_lengths else [*_fields(line), "0"]
    if len(fields) < _FIELDS or not _WHOLE.fullmatch(fields[0]) or not _LENGTH.fullmatch(fields[-1]):
        raise InputError(
            f"{where}: expected the 9 fields bucket, map, width, height, start x, start y, goal x, goal y "
            f"and length, or the 4 coordinates alone, not {line[:80]!r}."
        )
    for field in fields[-7:-1]:
        if not _WHOLE.fullmatch(field):
            raise InputError(f"{where}: sizes and coordinates are whole numbers, and {field[:40]!r} is not.")
    return [int(field) for field in fields[-7:-1]]


def _without_comment(line: str) -> str:
    words = line.split(maxsplit=_MOST_WORDS)
    return _COMMENT.sub("", " ".join(words)[: _MOST_CHARACTERS + 1]).rstrip()


def _rows(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the rows of a scenario, without comments, the version and a line of column names."""
    headings = ["version", "bucket"]
    for where, line in _lines(read_text(path), path):
        row = _without_comment(line)
        if heading := next((word for word in headings if row.lower().lstrip('"').startswith(word)), None):
            del headings[: headings.index(heading) + 1]
        elif row:
            headings = []
            yield where, row


def _lacks_its_length(line: str) -> bool:
    fields = _fields(line)
    return (
        len(fields) == _FIELDS - 1 and not _WHOLE.fullmatch(fields[1]) and bool(_WHOLE.fullmatch(fields[-1]))
    )


def _cell(obstacles: BoolArray, x: int, y: int, what: str, map_name: str) -> Cell:
    height, width = obstacles.shape
    if not (0 <= x < width and 0 <= y < height):
        fault = f"outside {map_name}, which is {width} wide and {height} high"
    elif obstacles[y, x]:
        fault = f"an obstacle in {map_name}"
    else:
        return y, x
    raise InputError(f"{what} (x={x}, y={y}) is {fault}; x is the column.")


def read_scenario(file: FilePath, obstacles: BoolArray, map_file: str, agents: int | None) -> Scenario:
    """Read the first `agents` rows of a scenario. The others may be anything, such as trips on water."""
    if agents is not None:
        agents = check_int(agents, "agents", 1, MAX_AGENTS)
    path = find(file, ".scen")
    map_name = Path(map_file).name
    places = []
    starts = []
    goals = []
    later_rows = _rows(path)
    rows = list(islice(later_rows, agents or MAX_AGENTS + 1))
    if len(rows) > MAX_AGENTS:
        raise InputError(f"{path}: its rows are past the limit of {MAX_AGENTS} agents. Ask for fewer agents.")
    has_lengths = not all(_lacks_its_length(line) for _, line in rows)  # One short row was cut off.
    for where, line in rows:
        width, height, start_x, start_y, goal_x, goal_y = _numbers(where, line, has_lengths)
        if (height, width) not in (obstacles.shape, (_UNSTATED, _UNSTATED)):
            raise InputError(
                f"{where}: the row is for a map of size {width}x{height} (width x height), but "
                f"{map_name} is {obstacles.shape[1]}x{obstacles.shape[0]}."
            )
        places.append(where)
        starts.append(_cell(obstacles, start_x, start_y, f"{where}: start", map_name))
        goals.append(_cell(obstacles, goal_x, goal_y, f"{where}: goal", map_name))
    if len(starts) < (agents or 1):
        raise InputError(f"{path}: {agents or 1} agents were asked for, but the file has only {len(starts)}.")
    later = list(_later_trips(later_rows, has_lengths))
    origin = origin_of(starts + [start for start, _ in later], goals + [goal for _, goal in later])
    return Scenario(path.stem, origin, starts, goals, places)


def _later_trips(rows: Iterator[tuple[str, str]], has_lengths: bool) -> Iterator[tuple[Cell, Cell]]:
    """Yield the trips that were not asked for, as far as they can be read. They identify the scenario too."""
    for where, line in rows:
        with suppress(InputError):
            *_, start_x, start_y, goal_x, goal_y = _numbers(where, line, has_lengths)
            yield (start_y, start_x), (goal_y, goal_x)
