"""The options that say which problem a command works on, and the instances that they name."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from evaluation.cli.dynamics import DynamicsOptions
    from ndmapf_env import Instance, InstanceSampler
    from ndmapf_env.model.dynamics import Dynamics
    from ndmapf_env.model.grid import Grid
    from ndmapf_env.sim.simulator import Source

_PRESET_INSTANCES = 10
_SOURCES = {"map_file": "--map", "pogema": "--pogema", "instance": "--instance", "preset": "--preset"}
_ACTUAL_KINDS = ("actual_delay", "actual_wrong_turn", "actual_pause")
_LENGTHS = {  # and the option that each goes with
    "extra": "delay",
    "pause_steps": "pause",
    "actual_extra": "actual_delay",
    "actual_pause_steps": "actual_pause",
}
_MAP_OPTIONS = (
    "scen",
    "agents",
    "delay",
    "wrong_turn",
    "pause",
    "rows",
    "headings",
    *_ACTUAL_KINDS,
    *_LENGTHS,
)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True)
class ProblemOptions:
    map_file: Annotated[
        str | None,
        Option("--map", help="A MovingAI map or its name in the data folder, a picture, or rows as text."),
    ] = None
    pogema: Annotated[
        Path | None, Option(help="A configuration of the POGEMA benchmark, with maps.yaml beside it.")
    ] = None
    scen: Annotated[
        list[str] | None,
        Option(help="A MovingAI scenario for the map, or one of POGEMA's as MAP-SEED. May be repeated."),
    ] = None
    agents: Annotated[int | None, Option(help="Use the first N agents of each scenario.")] = None
    delay: Annotated[float, Option(help="The probability that a marked move is delayed.")] = 0.0
    extra: Annotated[
        str | None,
        Option(help="How many steps a delay adds, such as 3, or 1-4 for any of those. Default: 1."),
    ] = None
    wrong_turn: Annotated[float, Option(help="The probability of turning to each side.")] = 0.0
    pause: Annotated[float, Option(help="The probability that a marked move fails.")] = 0.0
    pause_steps: Annotated[
        str | None, Option(help="How many steps a pause lasts, such as 15 or 10-20. Default: 1.")
    ] = None
    actual_delay: Annotated[
        str | None,
        Option(
            help="The delay probability that is played, if the model is wrong. With a range such as 0-0.4, "
            "each agent draws its own. Once any actual probability is given, the others default to 0."
        ),
    ] = None
    actual_extra: Annotated[str | None, Option(help="The actual delay's steps. Default: --extra.")] = None
    actual_wrong_turn: Annotated[str | None, Option(help="As --actual-delay, for wrong turns.")] = None
    actual_pause: Annotated[str | None, Option(help="As --actual-delay, for pauses.")] = None
    actual_pause_steps: Annotated[
        str | None, Option(help="The actual pause's steps. Default: --pause-steps.")
    ] = None
    rows: Annotated[str | None, Option(help="Mark only these zero-based map rows, such as 3,5.")] = None
    rule: Annotated[str, Option(help="Delay moves 'from' marked cells, or all moves 'touching' them.")] = (
        "from"
    )
    headings: Annotated[
        str | None,
        Option(help="Agents must turn. At first all face up, down, left or right, or each a random way."),
    ] = None
    instance: Annotated[list[Path] | None, Option(help="An instance JSON file. May be repeated.")] = None
    preset: Annotated[str | None, Option(help="A built-in task, such as tiny, grid-mixed or random.")] = None

    def instances(self, count: int | None = None) -> "list[Instance]":
        """Return the instances to play.

        `count` takes the first of a preset's test split or of POGEMA's scenarios, or draws on a map.
        """
        from ndmapf_env import InputError, Instance, preset
        from ndmapf_env.files.movingai import read_scenario
        from ndmapf_env.model.actual import actual_on

        if not self.is_named():
            raise InputError("Name the problem: --map with --scen, or --pogema, --instance or --preset.")
        if self.instance:
            return [Instance.load(path) for path in self.instance]
        if self.preset:
            return [preset(self.preset, "test")(seed) for seed in range(count or _PRESET_INSTANCES)]
        if self.pogema:
            return self._from_pogema(self.pogema)[:count]
        if not self.scen and count and self.agents is not None:
            return list(map(self._sampler(self.agents), range(count)))
        if not self.scen:
            raise InputError(
                "--map needs --scen, the scenario with the starts and goals. "
                "Or have compare draw them, with --agents and --count."
            )
        grid = self._grid()
        actual = actual_on(grid, self._actual(grid.obstacles.shape[1]))
        scenarios = (
            read_scenario(scen, grid.obstacles, str(self.map_file), self.agents) for scen in self.scen
        )
        return [Instance.from_scenario(grid, scenario, actual, self.headings) for scenario in scenarios]

    def map_names(self, instances: "list[Instance]") -> list[str]:
        file = self.map_file or self.pogema
        return [Path(file).stem if file else self.preset or instance.name for instance in instances]

    def one_instance(self) -> "Instance":
        from ndmapf_env import InputError

        instances = self.instances(1 if self.preset else None)
        if len(instances) != 1:
            raise InputError(
                f"This command takes one instance, not {len(instances)}. Name one scenario or instance file."
            )
        return instances[0]

    def task(self) -> "Source":
        """Return the task to train on: a preset's train split, an instance file, or a sampler on a map."""
        from ndmapf_env import InputError

        self.is_named()
        if self.pogema:
            raise InputError("POGEMA's maps are for tests. Train on --preset, --instance or --map.")
        if self.instance or self.scen:
            return self.one_instance()
        if not self.map_file:
            return self.preset or "grid-mixed"
        if self.agents is None:
            raise InputError("--map needs --agents.")
        return self._sampler(self.agents)

    def is_named(self) -> bool:
        """Return whether the options name a problem. It raises if they do not fit together."""
        from ndmapf_env import InputError

        sources = [flag for name, flag in _SOURCES.items() if getattr(self, name)]
        if len(sources) > 1:
            raise InputError(f"Name the problem in one way, not by {' and '.join(sources)}.")
        has_a_map = self.map_file or self.pogema
        for name in _MAP_OPTIONS:
            if getattr(self, name) and not has_a_map:
                raise InputError(f"{_flag(name)} goes with --map; an instance or preset has its own.")
        return bool(sources)

    def _options(self, width: int) -> "DynamicsOptions":
        from evaluation.cli.dynamics import DynamicsOptions, marked_cells
        from ndmapf_env import InputError

        try:
            rows = None if self.rows is None else [int(part) for part in self.rows.split(",")]
        except ValueError:
            raise InputError(
                f"--rows takes whole numbers with commas between them, not {self.rows!r}."
            ) from None
        for length, kind in _LENGTHS.items():
            if getattr(self, length) is not None and not getattr(self, kind):
                raise InputError(f"{_flag(length)} goes with {_flag(kind)}.")
        lengths = self.extra or 1, self.pause_steps or 1
        cells = marked_cells(width, rows, None)
        return DynamicsOptions(self.delay, self.wrong_turn, self.pause, *lengths, self.rule, cells)

    def _actual(self, width: int) -> "Dynamics":
        model = self._options(width)
        given = [getattr(self, name) for name in _ACTUAL_KINDS]
        if all(p is None for p in given):
            return None
        delay, wrong_turn, pause = (0.0 if p is None else p for p in given)
        return model._replace(
            delay=delay,
            wrong_turn=wrong_turn,
            pause=pause,
            extra=self.actual_extra or model.extra,
            steps=self.actual_pause_steps or model.steps,
        ).kinds()

    def _sampler(self, agents: int) -> "InstanceSampler":
        from ndmapf_env import InstanceSampler

        grid = self._grid()
        return InstanceSampler(
            grid, agents, actual=self._actual(grid.obstacles.shape[1]), headings=self.headings
        )

    def _grid(self) -> "Grid":
        from ndmapf_env.files.maps import read_any_map
        from ndmapf_env.model.headings import grid_for

        obstacles = read_any_map(str(self.map_file))
        return grid_for(obstacles, self._options(obstacles.shape[1]).kinds(), self.headings)

    def _from_pogema(self, file: Path) -> "list[Instance]":
        from ndmapf_env import InputError, pogema_instances
        from ndmapf_env.checks import suggest

        if self.rows is not None:
            raise InputError("--rows goes with --map; POGEMA's maps differ in size.")
        instances = pogema_instances(
            file,
            self.agents,
            self._options(width=0).kinds(),
            actual=self._actual(width=0),
            headings=self.headings,
        )
        names = [instance.name for instance in instances]
        for name in self.scen or ():
            if name not in names:
                raise InputError(f"{file} has no scenario {name!r}. {suggest(name, names)}")
        return [instance for instance in instances if not self.scen or instance.name in self.scen]


def takes_problem(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of `ProblemOptions` in place of a command's parameter `problem`."""
    signature = inspect.signature(command)
    parameters: list[inspect.Parameter] = []
    for parameter in signature.parameters.values():
        is_problem = parameter.name == "problem"
        parameters += inspect.signature(ProblemOptions).parameters.values() if is_problem else [parameter]

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        problem = ProblemOptions(**{field.name: given.pop(field.name) for field in fields(ProblemOptions)})
        command(problem=problem, **given)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    wrapped.__signature__ = signature.replace(parameters=keywords)  # type: ignore[attr-defined]
    wrapped.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return wrapped
