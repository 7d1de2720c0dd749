"""Builds the manual into build/site, and fails on a broken link. `make docs` runs it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

from evaluation.cli import app

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ROOT / "build" / "manual"  # The repository's layout, so that one link serves it and the site.
LINK_TO_A_FILE = re.compile(r"\]\(([^#:)]+)\)")
CODE_BLOCK = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
API_LIST = re.compile(r"(?:^[- ] .*\n)+", re.MULTILINE)


def with_docstrings(items: re.Match[str]) -> str:
    """Follow a list with the directives that insert its names' docstrings."""
    return items[0] + "".join(f"\n::: {name}\n" for name in re.findall(r"`([\w.]+)`", items[0]))


def help_of(command: str) -> str:
    result = CliRunner().invoke(app, [command, "--help"], prog_name="ndmapf", terminal_width=100)
    assert result.exit_code == 0, result.output
    return f"\n## {command}\n\n```text\n{result.output}```\n"


def links_to_missing_files() -> list[str]:
    """Zensical checks pages, anchors and pictures, but not the links to programs."""
    return [
        f"{page.relative_to(SOURCES)} links to {target}, which does not exist."
        for page in SOURCES.rglob("*.md")
        for target in LINK_TO_A_FILE.findall(CODE_BLOCK.sub("", page.read_text(encoding="utf-8")))
        if not (page.parent / target).is_file()
    ]


shutil.rmtree(SOURCES, ignore_errors=True)
for folder in ("docs", "examples"):
    shutil.copytree(ROOT / folder, SOURCES / folder, ignore=shutil.ignore_patterns("__pycache__"))
for file in ("README.md", "CHANGELOG.md", "CITATION.cff", "LICENSE"):
    shutil.copy(ROOT / file, SOURCES)
with (SOURCES / "docs" / "commands.md").open("a", encoding="utf-8") as page:
    page.writelines(help_of(command.callback.__name__) for command in app.registered_commands)
reference = SOURCES / "docs" / "api.md"
reference.write_text(API_LIST.sub(with_docstrings, reference.read_text(encoding="utf-8")), encoding="utf-8")
if broken := links_to_missing_files():
    sys.exit("\n".join(broken))
build = [sys.executable, "-m", "zensical", "build", "--strict", "--clean"]
sys.exit(subprocess.run(build, cwd=ROOT).returncode)
