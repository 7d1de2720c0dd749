"""`ndmapf train` and `ndmapf demonstrations`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from evaluation.commands import options as o

Teacher = Annotated[
    str | None, Option(help="A method to imitate before PPO starts, such as lns:iterations=20.")
]
Episodes = Annotated[int, Option(help="How many episodes the method demonstrates.")]


def _task(given: dict[str, Any]) -> Any:
    """A preset's train split, an instance file, or random starts and goals on a map."""
    from evaluation.experiments.scenarios import grid_for
    from ndmapf_env import InputError, Instance, InstanceSampler
    from ndmapf_env.files.movingai import read_map

    if sum(bool(given[name]) for name in ("preset", "instance", "map_file")) > 1:
        raise InputError("Name the task in one way: --preset, --instance, or --map with --agents.")
    if given["map_file"]:
        if given["agents"] is None:
            raise InputError("--map needs --agents.")
        return InstanceSampler(
            grid_for(read_map(given["map_file"]), given["delay"], given["wrong_turn"]), given["agents"]
        )
    o.refuse_map_options(given)
    return Instance.load(given["instance"]) if given["instance"] else given["preset"] or "grid-mixed"


def train(
    out: Annotated[Path, Option(help="The folder for the policy, the checkpoint and the logs.")],
    preset: o.Preset = None,
    instance: Annotated[Path | None, Option(help="An instance JSON file.")] = None,
    map_file: o.Map = None,
    agents: o.Agents = None,
    delay: o.DelayP = 0.0,
    wrong_turn: o.TurnP = 0.0,
    steps: Annotated[
        int, Option(help="Agent-steps in all. The same command resumes from the checkpoint.")
    ] = 1_000_000,
    seed: o.Seed = 0,
    copies: Annotated[int, Option(help="Episodes played side by side.")] = 64,
    threads: Annotated[int, Option(help="Torch's threads.")] = 1,
    imitate: Teacher = None,
    episodes: Episodes = 500,
) -> None:
    """Train a shared-parameter PPO policy (needs the rl extra)."""
    given = dict(locals())
    import evaluation

    run, task, shown = evaluation.train, _task(given), None
    if imitate and not (out / "checkpoint.npz").exists():
        from evaluation.running.methods import parse_method

        shown = evaluation.demonstrations(parse_method(imitate).build(), task, episodes, seed=seed)
    command = shlex.join(["ndmapf", *sys.argv[1:]])
    policy = run(
        task, out, steps=steps, seed=seed, copies=copies, threads=threads, imitate=shown, command=command
    )
    print(
        f"Trained {policy.about['steps']:,} steps in {policy.about['seconds']:.0f} s. The policy is in {out}."
    )


def demonstrations(
    out: Annotated[Path, Option(help="The .npz file to write.")],
    method: Annotated[str, Option(help="The method that plays.")] = "lns:iterations=20",
    preset: o.Preset = None,
    instance: Annotated[Path | None, Option(help="An instance JSON file.")] = None,
    map_file: o.Map = None,
    agents: o.Agents = None,
    delay: o.DelayP = 0.0,
    wrong_turn: o.TurnP = 0.0,
    episodes: Episodes = 100,
    seed: o.Seed = 0,
) -> None:
    """Export a method's observations and actions as arrays."""
    given = dict(locals())
    import evaluation
    from evaluation.running.methods import parse_method
    from ndmapf_env.files.archive import write_archive

    shown = evaluation.demonstrations(parse_method(method).build(), _task(given), episodes, seed=seed)
    write_archive(out, "demonstrations", {"method": method, "seed": seed}, shown)
    print(f"Wrote {len(shown['action']):,} decisions to {out}.")
