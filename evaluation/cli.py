"""The `ndmapf` command."""

import sys

import typer

from evaluation.commands import benchmarks, learning

app = typer.Typer(
    help="Multi-agent path finding under uncertainty: plan, train and compare.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (learning.train, learning.demonstrations, benchmarks.paper, benchmarks.bench):
    app.command()(command)


def main() -> None:
    app()
