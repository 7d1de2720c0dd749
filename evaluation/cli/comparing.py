"""`ndmapf demo`, `compare`, `run`, `join` and `replay`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from evaluation.cli import options as o
from evaluation.cli.problem import ProblemOptions, takes_problem

if TYPE_CHECKING:
    from evaluation.results import Results
    from evaluation.scoring.scorecard import Scorecard

_MOST_ERRORS = 10  # lines

Out = Annotated[Path | None, Option(help="Keep the results and the report here. The same command resumes.")]
AllColumns = Annotated[
    bool, Option("--all-columns", help="Also print the other measures, such as regret and planning time.")
]
EpisodeCount = Annotated[int, Option(help="Episodes for each instance.")]


def show(results: "Results", out: Path | None, all_columns: bool) -> None:
    """Print the tables, and then exit with 1 if a job has failed."""
    print(results.to_text(all_columns=all_columns))
    for (method, status), jobs in results.jobs.groupby(["method", "status"], sort=False):
        if status not in ("solved", "error"):
            print(f"{method}: {len(jobs)} unsolved ({status}): {jobs['message'].iloc[0]}")
    if out:
        print(f"Wrote {out / 'episodes.csv'} and {out / 'report.html'}.")
    report_errors(results, out)


def at_most_a_screen(lines: list[str], more: str) -> list[str]:
    """Return the first lines, and a line that counts the others, which `more` describes."""
    left_out = [f"{len(lines) - _MOST_ERRORS} more {more}."] if len(lines) > _MOST_ERRORS else []
    return lines[:_MOST_ERRORS] + left_out


def report_errors(results: "Results | Scorecard", out: Path | None) -> None:
    if errors := results.errors():
        first = results.jobs.query("status in ('error', 'lost')")["message"].iloc[0]
        print(*at_most_a_screen(errors, "jobs failed"), sep="\n", file=sys.stderr)
        print(f"The tracebacks are in {out}/jobs.csv." if out else first, file=sys.stderr)
        raise Exit(1)


def demo(
    out: Out = None,
    episodes: Annotated[int | None, Option(help="Episodes for each instance.")] = None,
    seed: o.Seed = 0,
) -> None:
    """Compare planners, learned policies and online baselines on three built-in tasks."""
    # NumPy reads this when it loads. On a busy machine, more threads make our small networks much slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from evaluation import comparison
    from evaluation.reproduce.demo import LEGEND, SHOWCASES, table
    from evaluation.runner import ExecutionOptions

    for showcase in SHOWCASES:
        folder = out and out / showcase.folder
        results = comparison.run(showcase.experiment(episodes, seed), ExecutionOptions(isolate=False), folder)
        report_errors(results, folder)
        print(table(showcase, results), flush=True)
    print(LEGEND)
    if out:
        reports = ", ".join(str(out / showcase.folder / "report.html") for showcase in SHOWCASES)
        print(f"Wrote {reports}, each beside its episodes.")


@takes_problem
def compare(
    problem: ProblemOptions,
    count: Annotated[
        int | None,
        Option(
            min=1,
            help="The number of instances to take from a preset (default: 10) or from POGEMA's scenarios "
            "(default: all), or to generate on --map.",
        ),
    ] = None,
    methods: Annotated[
        str,
        Option(
            help="Comma-separated: dpcbs, lns, krobust, independent, lacam, pibt, reactive, follow, ppo, "
            "generalist, careful, talker, a policy.npz, an SB3 .zip or module:Class. Options follow colons, "
            "as in lns:risk=0.001, follow:track=local, follow:paths=FILE, careful:handshake=true, "
            "generalist:shield=true, model.zip:right_of_way=true or agents.py:Mine:pogema=POMAPF, "
            "and NAME= in front names a method. Model files that share a NAME are its training seeds."
        ),
    ] = "dpcbs,independent",
    time_limit: Annotated[
        float | None, Option(help="Seconds for dpcbs, lns, krobust and lacam on each instance.")
    ] = None,
    episodes: EpisodeCount = 50,
    seed: o.Seed = 0,
    on_collision: Annotated[
        str | None, Option(help="count, terminate or block. Default: count, or a POGEMA file's rule.")
    ] = None,
    max_cycles: Annotated[
        int | None,
        Option(
            help="The step limit. Default: the instance's, or four times the longest trip (at least 256)."
        ),
    ] = None,
    on_goal: Annotated[
        str | None, Option(help="stay, vanish, or next for lifelong goals. Default: the instance's rule.")
    ] = None,
    view_radius: Annotated[
        int | None, Option(help="How far an agent sees. Default: 5, or a POGEMA file's radius.")
    ] = None,
    job_time_limit: o.JobTimeLimit = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    out: Out = None,
    resume: o.Resume = False,
    all_columns: AllColumns = False,
) -> None:
    """Play several methods on the same episodes."""
    instances = problem.instances(count)
    from evaluation import comparison
    from evaluation.runner import ExecutionOptions
    from evaluation.running.method_text import split_methods
    from evaluation.running.methods import Method, are_model_files, parse_method
    from ndmapf_env import InputError

    named: dict[str, list[Method]] = {}
    for text in split_methods(methods):
        method = parse_method(text).limited(time_limit)
        named.setdefault(method.label, []).append(method)
    if not all(len(group) == 1 or are_model_files(group) for group in named.values()):
        raise InputError(f"--methods {methods} names a method twice; tell them apart with NAME= in front.")
    given = {
        "on_collision": on_collision,
        "view_radius": view_radius,
        "max_cycles": max_cycles,
        "on_goal": on_goal,
    }
    env = {name: value for name, value in given.items() if value is not None}
    experiment = comparison.Experiment(named, instances, episodes, seed, env, problem.map_names(instances))
    show(
        comparison.run(experiment, ExecutionOptions(workers, scheduler, job_time_limit, resume=resume), out),
        out,
        all_columns,
    )


def run(
    experiment: Annotated[Path, Argument(help="The experiment's TOML file.")],
    out: Annotated[
        Path | None, Option(help="The output folder. Default: runs/NAME. The same command resumes.")
    ] = None,
    resume: o.Resume = False,
    job_time_limit: o.JobTimeLimit = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    all_columns: AllColumns = False,
) -> None:
    """Run a sweep over maps, scenarios, agent counts, dynamics and methods."""
    from evaluation import comparison
    from evaluation.cli.sweep import read_experiment
    from evaluation.runner import ExecutionOptions

    execution = ExecutionOptions(workers, scheduler, job_time_limit, resume=resume)
    out = out or Path("runs") / experiment.stem
    show(comparison.run(read_experiment(experiment), execution, out), out, all_columns)


def join(
    folders: Annotated[list[Path], Argument(help="The output folders of runs on the same episodes.")],
    out: Annotated[Path | None, Option(help="Write the tables and the report here.")] = None,
    all_columns: AllColumns = False,
) -> None:
    """Set the methods of several runs side by side."""
    from evaluation.results import Results
    from ndmapf_env import InputError

    if out and (out / "manifest.json").exists():
        raise InputError(f"{out} is the folder of a run, and has its own tables. Choose another --out.")
    results = Results.join(folders)
    if out:
        results.export(out)
    show(results, out, all_columns)


def replay(
    folder: Annotated[Path, Argument(help="The output folder of a run.")],
    methods: Annotated[
        list[str] | None,
        Option("--method", help="The method to show. Repeat it to show several side by side."),
    ] = None,
    instance: Annotated[
        str | None, Option(help="The instance's name in episodes.csv. Default: the first.")
    ] = None,
    episode: Annotated[int, Option(help="The episode's number in episodes.csv.")] = 0,
    out: Annotated[
        Path,
        Option(
            help="A .gif or .png animation, or a .csv table. For MAPF visualisers, .txt or .paths gets the "
            "paths, .json the episode for PlanViz, and .map the map."
        ),
    ] = Path("replay.gif"),
) -> None:
    """Write a recorded episode as an animation, or its paths."""
    from evaluation.outputs import require_room_for_picture
    from evaluation.reporting.paths import SUFFIXES
    from evaluation.results import Results

    if out.suffix.lower() not in SUFFIXES:
        require_room_for_picture(out)
    Results.load(folder).replay(out, methods or (), instance, episode)
    print(f"Wrote {out}.")
    if out.suffix.lower() in (".txt", ".paths", ".json"):
        print(f"Visualisers also need the map. To write it, use --out {out.with_suffix('.map')}.")
