"""`ndmapf train` and `ndmapf demonstrations`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from evaluation.commands import options as o
from evaluation.commands.problem import Problem, takes_problem

Teacher = Annotated[
    str | None, Option(help="A method to imitate before PPO starts, such as lns:iterations=20.")
]
Episodes = Annotated[int, Option(help="How many episodes the method demonstrates.")]


@takes_problem
def train(
    out: Annotated[Path, Option(help="The folder for the policy, the checkpoint and the logs.")],
    problem: Problem,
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
    import evaluation

    run, task, shown = evaluation.train, problem.task(), None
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


@takes_problem
def demonstrations(
    out: Annotated[Path, Option(help="The .npz file to write.")],
    problem: Problem,
    method: Annotated[str, Option(help="The method that plays.")] = "lns:iterations=20",
    episodes: Episodes = 100,
    seed: o.Seed = 0,
) -> None:
    """Export a method's observations and actions as arrays."""
    import evaluation
    from evaluation.outputs import require_room_for_archive
    from evaluation.running.methods import parse_method
    from ndmapf_env.files.archive import write_archive

    require_room_for_archive(out, "demonstrations")
    shown = evaluation.demonstrations(parse_method(method).build(), problem.task(), episodes, seed=seed)
    write_archive(out, "demonstrations", {"method": method, "seed": seed}, shown)
    print(f"Wrote {len(shown['action']):,} decisions to {out}.")
