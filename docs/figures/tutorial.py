"""Runs tutorial.md, and writes its output and its pictures into it. It needs Chromium."""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "tutorial.md"
CODE_AND_OUTPUT = re.compile(r"(```python\n(.*?)```\n)(\n```text\n.*?```\n)?", re.DOTALL)
session = {"__name__": "__main__"}


def with_its_output(match):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(match[2], session)
    return f"{match[1]}\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else match[1]


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    PAGE.write_text(CODE_AND_OUTPUT.sub(with_its_output, PAGE.read_text("utf-8")), "utf-8")
    shutil.copy("presence.png", HERE)
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(Path("runs/mine-score/report.html").resolve().as_uri())
        top, bottom = (page.locator(f"h2:has-text('{task}:')").bounding_box() for task in ("rooms", "maze"))
        clip = top | {"height": bottom["y"] - top["y"]}
        page.screenshot(path=HERE / "report.png", clip=clip, full_page=True)
