"""`ndmapf paper` and `ndmapf bench`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from evaluation.cli import options as o

Scenarios = Annotated[int, Option(help="Use the first N scenarios.")]


def paper(
    data: o.Data = None,
    table: Annotated[list[int] | None, Option(help="Only this table, 1 to 6. May be repeated.")] = None,
    time_limit: Annotated[
        float, Option(help="Seconds for each search. PolicyLNS gets at most 2, or 10 in Table 6.")
    ] = 60,
    scenarios: Scenarios = 25,
    episodes: int = 50,
    seed: o.Seed = 0,
    workers: o.Workers = 1,
    scheduler: o.Scheduler = None,
    out: Annotated[Path | None, Option(help="Keep the results and a picture here, and resume.")] = None,
) -> None:
    """Rerun the paper's tables, and print ours beside the published figures."""
    from evaluation.outputs import write_files
    from evaluation.reproduce.paper import TABLES, Protocol, reproduce
    from evaluation.reproduce.paper_picture import picture
    from evaluation.runner import ExecutionOptions
    from ndmapf_env.checks import check_int

    protocol = Protocol(data, scenarios, episodes, seed, time_limit)
    execution = ExecutionOptions(workers, scheduler)
    done = []
    for number in [check_int(number, "--table", 1, len(TABLES)) for number in table or TABLES]:
        done.append(reproduce(number, protocol, execution, out and out / f"table-{number}"))
        print(done[-1].text, *done[-1].errors, sep="\n", flush=True)
    if out:
        write_files(out, {"paper.png": picture([one.figures for one in done])})
        print(f"Wrote {out / 'paper.png'}.")
    raise Exit(any(one.errors for one in done))


def bench(
    suite: Annotated[
        str,
        Argument(
            help="env, cbs, proofs, krobust, lns, prices, risk, pauses, scale, online, generalist, turns, "
            "pogema or lifelong."
        ),
    ] = "env",
    data: o.Data = None,
    time_limit: Annotated[
        float | None, Option(help="Seconds for each instance or timing, in place of the suite's.")
    ] = None,
    scenarios: Scenarios = 25,
    only: Annotated[str, Option(help="Only rows whose label matches this regular expression.")] = "",
    workers: o.Workers = 1,
    pogema: Annotated[
        Path | None,
        Option(help="For env, the Python of a venv with POGEMA. Otherwise its benchmark's folder."),
    ] = None,
    out: Annotated[
        Path | None, Option(help="Keep a planner suite's figures in this CSV, and resume from it.")
    ] = None,
) -> None:
    """Measure the speed of the environments, or the planners' coverage, time and nodes."""
    import re

    from evaluation.reproduce.bench.rows import Settings
    from evaluation.reproduce.bench.suites import SUITES
    from ndmapf_env.checks import InputError, check_choice, check_int

    if check_choice(suite, "suite", ["env", *SUITES]) == "env":
        from evaluation.reproduce.bench import env

        print(f"{'agent-steps a second':>56}")
        for line in env.run(pogema, time_limit or 3.0):
            print(line, flush=True)
        return
    from evaluation.reproduce.bench import measuring

    every = SUITES[suite](Settings(data, pogema, check_int(scenarios, "--scenarios", 1, 25), time_limit))
    try:
        rows = [row for row in every if re.search(only, row.label)]
    except re.error as error:
        raise InputError(f"--only {only!r} is not a regular expression: {error}.") from None
    if not rows:
        raise InputError(f"--only {only!r} matches no row; labels look like {every[0].label}.")
    print(measuring.HEADER)
    for lines in measuring.run(rows, check_int(workers, "--workers", 1), out):
        print(measuring.summary(lines), flush=True)
