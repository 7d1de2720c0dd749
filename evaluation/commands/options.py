"""The options that several commands share, and the instances that they name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from ndmapf_env import Instance

Map = Annotated[str | None, Option("--map", help="A MovingAI map: a path, or a name in the data folder.")]
Scen = Annotated[list[str] | None, Option(help="A MovingAI scenario for the map. May be repeated.")]
Agents = Annotated[int | None, Option(help="Use the first N agents of each scenario.")]
DelayP = Annotated[float, Option("--delay", help="The probability that a marked move takes two steps.")]
TurnP = Annotated[float, Option("--wrong-turn", help="The probability of turning to each side.")]
Rows = Annotated[str | None, Option(help="Mark only these zero-based map rows, such as 3,5.")]
Rule = Annotated[str, Option(help="Delay moves 'from' marked cells, or all moves 'touching' them.")]
InstanceFiles = Annotated[
    list[Path] | None, Option("--instance", help="An instance JSON file. May be repeated.")
]
Preset = Annotated[str | None, Option(help="A built-in task, such as tiny, grid-mixed or random.")]
Seed = Annotated[int, Option(help="The seed of all random draws.")]
Workers = Annotated[int, Option(help="How many processes to run jobs in.")]
Scheduler = Annotated[str | None, Option(help="Run the jobs on the Dask cluster at this address.")]
Data = Annotated[
    Path | None, Option(help="The folder of the MovingAI files. Default: NDMAPF_DATA, then the cache.")
]


def whole_numbers(text: str, option: str) -> list[int]:
    from ndmapf_env import InputError

    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} takes whole numbers with commas between them, not {text!r}.") from None


def refuse_map_options(given: dict[str, Any]) -> None:
    from ndmapf_env import InputError

    for name in ("scen", "agents", "delay", "wrong_turn", "rows"):
        if given.get(name):
            raise InputError(
                f"--{name.replace('_', '-')} goes with --map; an instance or preset has its own."
            )


def chosen_instances(given: dict[str, Any]) -> "list[Instance]":
    """The instances that a command's options name. A preset gives the first `count` of its test split."""
    from evaluation.experiments.scenarios import grid_for
    from ndmapf_env import InputError, Instance, preset
    from ndmapf_env.files.movingai import read_map, read_scenario

    sources = [name for name in ("map_file", "instance", "preset") if given.get(name)]
    if len(sources) != 1:
        raise InputError("Name the problem in one way: --map with --scen, or --instance, or --preset.")
    if not given["map_file"]:
        refuse_map_options(given)
        if given["instance"]:
            return [Instance.load(path) for path in given["instance"]]
        return [preset(given["preset"], "test")(seed) for seed in range(given.get("count", 1))]
    if not given["scen"]:
        raise InputError("--map needs --scen, the scenario with the starts and goals.")
    rows = None if given["rows"] is None else whole_numbers(given["rows"], "--rows")
    grid = grid_for(read_map(given["map_file"]), given["delay"], given["wrong_turn"], given["rule"], rows)
    return [read_scenario(scen, grid, given["map_file"], given["agents"]) for scen in given["scen"]]


def one_instance(given: dict[str, Any]) -> "Instance":
    from ndmapf_env import InputError

    instances = chosen_instances(given)
    if len(instances) != 1:
        raise InputError(f"This command takes one instance, not {len(instances)}.")
    return instances[0]
