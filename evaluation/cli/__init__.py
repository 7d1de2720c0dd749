"""The `ndmapf` command."""

import sys
from typing import Annotated

import typer

from evaluation.cli import benchmarks, comparing, learning, planning, scoring

app = typer.Typer(
    help="Multi-agent path finding under uncertainty: plan, train and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(comparing.demo, scoring.score, comparing.compare, comparing.run, comparing.join, comparing.replay),
    *(planning.plan, planning.verify, learning.train, learning.demonstrations),
    *(benchmarks.paper, benchmarks.bench, scoring.baselines, planning.fetch),
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ndmapf {version('ndmapf')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command line.

    What the user can fix is one line. Anything else is our fault, and keeps its traceback.
    """
    if hasattr(sys.stdout, "reconfigure"):  # A name may hold what the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except Exception as error:
        from evaluation.extras import MissingExtra
        from ndmapf_env import InputError
        from planners import PlanningFailed

        if isinstance(error, InputError | MissingExtra | PlanningFailed | OSError):
            sys.exit(f"ndmapf: {' '.join(str(error).splitlines())}")
        raise
