"""Experiment files: TOML that crosses maps, scenarios, agent counts, dynamics and methods."""

import re
import tomllib
from collections.abc import Iterator
from itertools import chain, product
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field

from evaluation.cli.dynamics import DynamicsOptions, marked_cells
from evaluation.comparison import Experiment
from evaluation.running.methods import Method
from ndmapf_env import InputError, Instance, InstanceSampler, pogema_instances
from ndmapf_env.checks import check_int
from ndmapf_env.files.instance_json import RulesEntry
from ndmapf_env.files.maps import read_any_map
from ndmapf_env.files.movingai import read_scenario
from ndmapf_env.files.schema import Extra, Number, Probability, Section, Whole, Word, parse, spoken_number
from ndmapf_env.files.storage import read_text
from ndmapf_env.model.actual import actual_on
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import grid_for
from ndmapf_env.model.instance import FilePath

Item = TypeVar("Item")
Many = Annotated[
    list[Item],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    Field(min_length=1),
]
_MOST_INSTANCES = 100_000


class _MapSection(Section):
    map: str
    scenarios: Many[Any] | None = None  # files, or the numbers of the benchmark's random scenarios
    random: Whole | None = None  # or this many generated sets of starts and goals


class _Options(Section):
    extra: Extra | str = 1
    steps: Extra | str = 1
    rule: Word = "from"
    rows: Many[Whole] | None = None
    cells: list[tuple[Whole, Whole]] | None = None


class _ActualSection(_Options):
    """A list is crossed, as everywhere. So a range of p is text, as in "0-0.4", or a list in the list."""

    delay: Many[str | Probability] = Field([0.0])
    wrong_turn: Many[str | Probability] = Field([0.0])
    pause: Many[str | Probability] = Field([0.0])


class _DynamicsSection(_Options):
    delay: Many[Number] = Field([0.0])
    wrong_turn: Many[Number] = Field([0.0])
    pause: Many[Number] = Field([0.0])
    actual: Many[_ActualSection] | None = None


class _MethodSection(Section):
    model_config = ConfigDict(extra="allow")  # The other keys are the method's options.
    use: Many[str]  # Several are the training seeds of one method.
    name: str | None = None


class _ExperimentFile(Section):
    version: Whole = 1
    episodes: Whole = 50
    seed: int = 0
    agents: Many[Whole] | None = None
    headings: Many[Word] = Field(["none"])
    instances: Many[str] | None = None
    pogema: Many[str] | None = None
    maps: Many[_MapSection] | None = None
    dynamics: Many[_DynamicsSection] = Field([_DynamicsSection.model_validate({})])
    methods: Many[_MethodSection]
    env: RulesEntry = RulesEntry()

    @property
    def heading_rules(self) -> list[str | None]:
        return [None if rule == "none" else rule for rule in self.headings]


def _toml(path: Path) -> dict[str, Any]:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    for line_number, line in enumerate(text.split("\n"), 1):
        # Between brackets 0,2 would silently be the two numbers 0 and 2.
        if re.match(r"\s*(delay|wrong.turn|pause)\s*=[^#\"']*(?<![\d.])0,\d+(?![.\d])", line, re.IGNORECASE):
            raise InputError(
                f"{path}, line {line_number}: {line.strip()!r} has a decimal comma; write 0.2, not 0,2."
            )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text takes straight quotes, and numbers a decimal point."
        ) from None


def _near(folder: Path, name: str) -> FilePath:
    """Resolve a file name.

    A path is taken from the experiment file's folder; a bare name may also be in the data folders.
    """
    return folder / name if (folder / name).is_file() or Path(name).name != name else name


def _on(
    grid: Grid, actual: Dynamics, headings: str | None, section: _MapSection, agents: int, folder: Path
) -> list[Instance]:
    if (section.scenarios is None) == (section.random is None):
        raise InputError(f"map {section.map!r} needs either scenarios or random.")
    if section.random is not None:
        count = check_int(section.random, "random", 1, _MOST_INSTANCES)
        return list(map(InstanceSampler(grid, agents, actual=actual, headings=headings), range(count)))
    stem = re.sub(r"\.map$", "", Path(section.map).name, flags=re.IGNORECASE)
    files = [name if isinstance(name, str) else f"{stem}-random-{name}" for name in section.scenarios or ()]
    scenarios = (read_scenario(_near(folder, file), grid.obstacles, section.map, agents) for file in files)
    drawn_from = actual_on(grid, actual)
    return [Instance.from_scenario(grid, scenario, drawn_from, headings) for scenario in scenarios]


def _crossed(section: _DynamicsSection | _ActualSection, width: int | None) -> Iterator[DynamicsOptions]:
    if width is None and section.rows is not None:
        raise InputError("rows goes with maps; POGEMA's maps differ in size.")
    cells = marked_cells(width or 0, section.rows, section.cells)
    for delay, turn, pause in product(section.delay, section.wrong_turn, section.pause):
        yield DynamicsOptions(delay, turn, pause, section.extra, section.steps, section.rule, cells)


def _actual_settings(section: _DynamicsSection, width: int | None) -> Iterator[Dynamics]:
    """Yield each of the section's actual dynamics. They take from it the lengths and cells that they lack."""
    if section.actual is None:
        yield None
    for actual in section.actual or ():
        given = actual.model_fields_set | (
            {"rows", "cells"} if actual.rows or actual.cells is not None else set()
        )
        inherited = {name: getattr(section, name) for name in _Options.model_fields.keys() - given}
        yield from (options.kinds() for options in _crossed(actual.model_copy(update=inherited), width))


def _settings(file: _ExperimentFile, width: int | None) -> Iterator[tuple[DynamicsOptions, Dynamics]]:
    """Yield each model with each of its actual dynamics. POGEMA's maps have no `width`."""
    for section in file.dynamics:
        for model in _crossed(section, width):
            yield from ((model, actual) for actual in _actual_settings(section, width))


def _renamed(instance: Instance, prefix: str, model: DynamicsOptions, headings: str | None) -> Instance:
    """Methods can read the name, so it says nothing of the actual dynamics."""
    parts = [f"{prefix}{instance.name}", f"n={instance.num_agents}", f"delay={model.delay:g}"]
    if model.extra != 1:
        parts.append(f"extra={model.extra}")
    if model.wrong_turn > 0:
        parts.append(f"turn={model.wrong_turn:g}")
    if model.pause > 0:
        parts.append(f"pause={model.pause:g}" + (f" steps={model.steps}" if model.steps != 1 else ""))
    if headings:
        parts.append(f"headings={headings}")
    instance.name = " ".join(parts)
    return instance


def _on_maps(file: _ExperimentFile, folder: Path) -> Iterator[tuple[str, Instance]]:
    for chosen in file.maps or ():
        obstacles = read_any_map(_near(folder, chosen.map))
        map_name = Path(chosen.map).stem
        prefix = "" if chosen.random is None else f"{map_name}-"
        for (model, actual), headings in product(_settings(file, obstacles.shape[1]), file.heading_rules):
            grid = grid_for(obstacles, model.kinds(), headings)
            for agents in file.agents or ():
                for instance in _on(grid, actual, headings, chosen, agents, folder):
                    yield map_name, _renamed(instance, prefix, model, headings)


def _from_pogema(file: _ExperimentFile, folder: Path) -> Iterator[tuple[str, Instance]]:
    for name in file.pogema or ():
        for model, actual in _settings(file, None):
            for headings, agents in product(file.heading_rules, file.agents or ()):
                found = pogema_instances(
                    folder / name, agents, model.kinds(), actual=actual, headings=headings
                )
                yield from ((Path(name).stem, _renamed(one, "", model, headings)) for one in found)


def _instances(file: _ExperimentFile, folder: Path) -> list[tuple[str, Instance]]:
    found = [(Path(name).stem, Instance.load(folder / name)) for name in file.instances or ()]
    has_maps = bool(file.maps or file.pogema)
    if has_maps != bool(file.agents) or not (has_maps or found):
        raise InputError("give maps together with agents, or pogema with agents, or instances.")
    for key in ("dynamics", "headings"):
        if not has_maps and key in file.model_fields_set:
            raise InputError(f"{key} applies to maps; an instance file has its own.")
    for pair in chain(_on_maps(file, folder), _from_pogema(file, folder)):
        found.append(pair)
        check_int(len(found), "The number of instances", 1, _MOST_INSTANCES)
    return found


def _method(name: str, target: str, options: dict[str, Any], folder: Path) -> Method:
    if ":" not in target:  # Our own methods' options are numbers and flags.
        tidy = {key.lower().replace("-", "_"): value for key, value in options.items()}
        options = {
            key: spoken_number(value) if isinstance(value, str) and key != "normalize" else value
            for key, value in tidy.items()
        }
    method = Method(name, target, options, folder)
    method.check()
    return method


def _methods(file: _ExperimentFile, folder: Path) -> dict[str, Method | list[Method]]:
    methods: dict[str, Method | list[Method]] = {}
    for section in file.methods:
        if len(section.use) > 1 and not section.name:
            raise InputError(f"the training seeds {', '.join(section.use)} need a name for their method.")
        name = section.name or section.use[0]
        if name in methods:
            raise InputError(f"two methods are called {name!r}; give each its own name.")
        own = [
            _method(name, target.strip(), dict(section.model_extra or {}), folder) for target in section.use
        ]
        methods[name] = own if len(own) > 1 else own[0]
    return methods


def read_experiment(path: FilePath) -> Experiment:
    """Read an experiment file, and check all of it before any work starts."""
    path = Path(path)
    file = parse(_ExperimentFile, _toml(path), path)
    folder = path.resolve().parent
    try:
        check_int(file.version, "version", 1, 1)
        methods = _methods(file, folder)
        maps, instances = zip(*_instances(file, folder))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    options = file.env.model_dump(exclude_none=True)
    return Experiment(methods, list(instances), file.episodes, file.seed, options, maps)
