"""`ndmapf train` and `ndmapf demonstrations`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from evaluation.cli import options as o
from evaluation.cli.problem import ProblemOptions, takes_problem

Teacher = Annotated[str | None, Option(help="For ppo: a method to imitate first, such as lns:iterations=20.")]
EpisodeCount = Annotated[int, Option(help="How many episodes the method demonstrates.")]


_COPIES = 64


@takes_problem
def train(
    out: Annotated[Path, Option(help="The folder for the policy, the checkpoint and the logs.")],
    problem: ProblemOptions,
    recipe: Annotated[
        str,
        Option(
            help="ppo trains a small network with PPO. generalist runs imitation, DAgger and PPO. careful "
            "fine-tunes the generalist with the right-of-way action mask. talker fine-tunes careful under "
            "the handshake, with learned messages. All but ppo train on generated maps unless you name one."
        ),
    ] = "ppo",
    steps: Annotated[
        int | None,
        Option(
            help="The total number of agent-steps. Default: a million for ppo, and far more for the other "
            "recipes. The same command resumes."
        ),
    ] = None,
    seed: o.Seed = 0,
    copies: Annotated[int, Option(help="For ppo: the number of episodes in a batch.")] = _COPIES,
    threads: Annotated[int, Option(help="The number of PyTorch threads.")] = 1,
    imitate: Teacher = None,
    episodes: EpisodeCount = 500,
    start: Annotated[
        str | None,
        Option(help="The network to fine-tune: a policy.npz, or a shipped one. Not for the recipe ppo."),
    ] = None,
) -> None:
    """Train one network for all agents (needs the rl extra)."""
    import evaluation
    from evaluation.running.methods import parse_method
    from ndmapf_env.checks import InputError, check_choice

    given: dict[str, Any] = {
        "seed": seed,
        "threads": threads,
        "command": shlex.join(["ndmapf", *sys.argv[1:]]),
    }
    given |= {} if steps is None else {"steps": steps}
    if check_choice(recipe, "recipe", ["ppo", "generalist", "careful", "talker"]) != "ppo":
        if imitate or copies != _COPIES:
            raise InputError("--imitate and --copies go with --recipe ppo.")
        run = getattr(evaluation, f"train_{recipe}")
        first = parse_method(start).build() if start else None
        policy = run(out, problem.task() if problem.is_named() else None, start=first, **given)
    else:
        if start:
            raise InputError("--start goes with --recipe generalist, careful or talker.")
        run_ppo = evaluation.train
        task = problem.task()
        shown = None
        if imitate and not (out / "checkpoint.npz").exists():
            shown = evaluation.demonstrations(imitate, task, episodes, seed=seed)
        policy = run_ppo(task, out, copies=copies, imitate=shown, **given)
    print(
        f"Trained {policy.about['steps']:,} steps in {policy.about['seconds']:.0f} s. The policy is in {out}."
    )


@takes_problem
def demonstrations(
    out: Annotated[Path, Option(help="The .npz file to write.")],
    problem: ProblemOptions,
    method: Annotated[str, Option(help="The method that plays.")] = "lns:iterations=20",
    episodes: EpisodeCount = 100,
    seed: o.Seed = 0,
    observation: Annotated[
        str, Option(help="The form to record: dict, flat, bytes, image or masked.")
    ] = "dict",
) -> None:
    """Export a method's observations and actions as arrays."""
    import evaluation
    from evaluation.outputs import require_room_for_archive
    from ndmapf_env.files.archive import write_archive

    require_room_for_archive(out, "demonstrations")
    shown = evaluation.demonstrations(method, problem.task(), episodes, seed=seed, observation=observation)
    write_archive(out, "demonstrations", {"method": method, "seed": seed}, shown)
    print(f"Wrote {len(shown['action']):,} decisions to {out}.")
