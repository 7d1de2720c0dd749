"""`ndmapf score` and `ndmapf baselines`."""

from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from evaluation.cli import options as o
from evaluation.cli.comparing import report_errors


def _new_folder() -> Path:
    folders = (Path("runs") / f"score-{number}" for number in count(1))
    return next(folder for folder in folders if not folder.exists())


def score(
    methods: Annotated[
        list[str],
        Argument(
            help="As in compare: a policy.npz, an SB3 .zip, agents.py:Mine, or one of ours. Several are the "
            "training seeds of one method."
        ),
    ],
    suite: Annotated[
        str, Option(help="quick, standard, robust or headings, or with a version, as in quick-v1.")
    ] = "quick",
    task: Annotated[
        list[str] | None, Option(help="Play only this task, which gives no suite score. It may be repeated.")
    ] = None,
    on_collision: Annotated[
        str | None, Option(help="count or block. Default: count, but quick-v1 and standard-v1 block.")
    ] = None,
    strict: Annotated[bool, Option(help="Give intervals that hold in the worst case.")] = False,
    track: Annotated[
        str | None, Option(help="What the method sees, if it does not say: offline, local, messages or team.")
    ] = None,
    view_radius: Annotated[int, Option(help="The view radius that the method was trained with.")] = 5,
    job_time_limit: o.JobTimeLimit = None,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    out: Annotated[
        Path | None,
        Option(help="The output folder, in which the same command resumes. Default: a new folder in runs."),
    ] = None,
    resume: o.Resume = False,
) -> None:
    """Play a method on a frozen suite, and set it beside the stored episodes of the baselines."""
    from evaluation.reporting.tables import plain
    from evaluation.runner import ExecutionOptions
    from evaluation.running.methods import parse_method
    from evaluation.scoring.scorecard import Entry
    from evaluation.scoring.scoring import play_suite
    from evaluation.scoring.suites import suite_named
    from ndmapf_env.printing import printable

    chosen = list(map(parse_method, methods))
    share_a_label = len({method.label for method in chosen}) == 1
    name = chosen[0].label if share_a_label else f"{chosen[0].label} and {len(chosen) - 1} more"
    entry = Entry(name, len(chosen), track or "", strict)
    execution = ExecutionOptions(workers, scheduler, job_time_limit, resume=resume)
    out = out or _new_folder()
    card = play_suite(
        chosen,
        suite_named(suite).with_collisions(on_collision).only(task or None),
        entry,
        view_radius,
        execution,
        out,
    )
    title, cells = card.track_section  # A terminal shows the end, so the first table is repeated there.
    again = printable(f"{title}, again\n{plain(cells)}")
    print(card.to_text(), again, f"Wrote {out / 'report.html'} and {out / 'summary.tex'}.", sep="\n\n")
    report_errors(card, out)


def baselines(
    out: Annotated[Path, Option(help="The .npz file to write.")],
    suite: Annotated[str, Option(help="standard, robust or headings.")] = "standard",
    work: Annotated[Path, Option(help="Where the jobs are kept, so that it resumes.")] = Path(
        "runs/baselines"
    ),
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    keep: Annotated[
        bool, Option(help="Keep the episodes that ship with ndmapf, and play only the baselines they lack.")
    ] = False,
) -> None:
    """Play the baselines on a suite, and write the file that `score` compares with."""
    from evaluation.outputs import require_room_for_archive
    from evaluation.runner import ExecutionOptions
    from evaluation.scoring.baselines import make_baselines
    from evaluation.scoring.stored import KIND, StoredBaselines
    from evaluation.scoring.suites import HEADINGS, ROBUST, STANDARD, suite_named
    from ndmapf_env.checks import check_choice

    names = [name for one in (STANDARD, ROBUST, HEADINGS) for name in (one.kind, one.name)]
    chosen = suite_named(check_choice(suite, "suite", names))
    require_room_for_archive(out, KIND)
    kept = StoredBaselines.load(chosen) if keep else None
    make_baselines(chosen, out, work, ExecutionOptions(workers, scheduler), kept)
    print(f"Wrote {out}.")
