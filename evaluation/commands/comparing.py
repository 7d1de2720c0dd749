"""`ndmapf demo`, `compare`, `run` and `replay`."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from evaluation.commands import options as o
from evaluation.commands.problem import Problem, takes_problem

if TYPE_CHECKING:
    from evaluation.results import Results

Out = Annotated[Path | None, Option(help="Keep the results and the report here. The same command resumes.")]
Episodes = Annotated[int, Option(help="Episodes for each instance.")]


def _show(results: "Results", out: Path | None) -> None:
    from evaluation.reporting import tables

    print(tables.plain(tables.summary_cells(results.summary(), brief=True)))
    print("\n" + textwrap.fill(tables.COVERAGE, 100))
    for (method, status), jobs in results.jobs.groupby(["method", "status"], sort=False):
        if status not in ("solved", "error"):
            print(f"{method}: {len(jobs)} unsolved ({status}): {jobs['message'].iloc[0]}")
    if out:
        print(f"Wrote {out / 'episodes.csv'} and {out / 'report.html'}.")
    for line in results.errors():
        print(line, file=sys.stderr)
    if not out and results.errors():
        print(results.jobs.query("status == 'error'")["message"].iloc[0], file=sys.stderr)
    elif results.errors():
        print(f"The tracebacks are in {out}/jobs.csv.", file=sys.stderr)


def demo(out: Out = None, episodes: Episodes = 50, seed: o.Seed = 0) -> None:
    """Compare DeltaPolicyCBS, the shipped PPO policy and two baselines on built-in instances."""
    from evaluation.running.comparison import run as run_jobs
    from ndmapf_env import preset

    print(
        "Ten 8x8 instances with 10 agents. Moves that touch rows 3 and 5 are delayed with p = 0.2.\n",
        flush=True,
    )
    methods = {
        "DeltaPolicyCBS": "dpcbs:time_limit=5",
        "PPO": "ppo",
        "PIBT": "pibt",
        "Independent": "independent",
    }
    instances = [preset("grid-mixed", "test")(at) for at in range(10)]
    _show(run_jobs(methods, instances, episodes, seed, {}, out=out, isolate=False), out)


@takes_problem
def compare(
    problem: Problem,
    count: Annotated[
        int | None,
        Option(min=1, help="How many instances of the preset (10) or of POGEMA's scenarios (all)."),
    ] = None,
    methods: Annotated[
        str,
        Option(
            help="Comma-separated: dpcbs, lns, krobust, independent, lacam, pibt, ppo, a policy.npz, "
            "an SB3 .zip or module:Class. Options follow colons, as in lns:risk=0.001, and "
            "NAME= in front names a method."
        ),
    ] = "dpcbs,independent",
    time_limit: Annotated[
        float | None, Option(help="Seconds for dpcbs, lns, krobust and lacam on each instance.")
    ] = None,
    episodes: Episodes = 50,
    seed: o.Seed = 0,
    on_collision: Annotated[str, Option(help="count, terminate or block.")] = "count",
    max_cycles: Annotated[
        int | None, Option(help="Default: four times the longest trip, and at least 256.")
    ] = None,
    view_radius: int = 5,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    out: Out = None,
) -> None:
    """Play several methods on the same episodes."""
    instances = problem.instances(count)
    from evaluation.running.comparison import run as run_jobs
    from evaluation.running.methods import parse_method
    from ndmapf_env import InputError

    chosen = [parse_method(text).limited(time_limit) for text in methods.split(",")]
    named = {method.label: method for method in chosen}
    if len(named) < len(chosen):
        raise InputError(f"--methods {methods} names a method twice; tell them apart with NAME= in front.")
    env = {"on_collision": on_collision, "view_radius": view_radius} | (
        {} if max_cycles is None else {"max_cycles": max_cycles}
    )
    maps = [
        Path(problem.map_file).stem if problem.map_file else problem.preset or one.name for one in instances
    ]
    _show(
        run_jobs(
            named, instances, episodes, seed, env, maps=maps, workers=workers, scheduler=scheduler, out=out
        ),
        out,
    )


def run(
    experiment: Annotated[Path, Argument(help="The experiment's TOML file.")],
    out: Annotated[Path | None, Option(help="Default: runs/NAME. The same command resumes.")] = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
) -> None:
    """Run a sweep over maps, scenarios, agent counts, dynamics and methods."""
    from evaluation.experiments.sweep import read_experiment
    from evaluation.running.comparison import run as run_jobs

    plan, out = read_experiment(experiment), out or Path("runs") / experiment.stem
    given = plan.methods, plan.instances, plan.episodes, plan.seed, plan.env_options
    _show(run_jobs(*given, maps=plan.maps, workers=workers, scheduler=scheduler, out=out), out)


def replay(
    folder: Annotated[Path, Argument(help="The output folder of a run.")],
    methods: Annotated[
        list[str] | None, Option("--method", help="Repeat it to show methods side by side.")
    ] = None,
    instance: Annotated[str | None, Option(help="Its name in episodes.csv. Default: the first.")] = None,
    episode: Annotated[int, Option(help="Its number in episodes.csv.")] = 0,
    out: Annotated[Path, Option(help="The GIF to write.")] = Path("replay.gif"),
) -> None:
    """Write a recorded episode as a GIF."""
    from evaluation.results import Results

    Results.load(folder).replay(out, methods or (), instance, episode)
    print(f"Wrote {out}.")
