import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from evaluation.experiments.sweep import read_experiment
from ndmapf_env import Instance

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("package", "above"), [("ndmapf_env", {"planners", "evaluation"}), ("planners", {"evaluation"})]
)
def test_imports_point_one_way(package, above):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [alias.name for alias in node.names]
                )
                assert not {name.split(".")[0] for name in names} & above, file
                assert package != "planners" or "ndmapf_env.model.grid" not in names, file


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("import evaluation.cli", "numpy"),
        ("import ndmapf_env", "pandas"),
        ("from evaluation import compare, SB3Agent", "torch"),
    ],
)
def test_heavy_imports_wait_until_they_are_needed(code, heavy):
    assert (
        subprocess.run(
            [sys.executable, "-c", f"import sys; {code}; sys.exit('{heavy}' in sys.modules)"]
        ).returncode
        == 0
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.name)
def test_the_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, "2000"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_the_documented_files_load(tmp_path):
    assert len(read_experiment(ROOT / "examples" / "experiment.toml").instances) == 20
    samples = blocks(ROOT / "docs" / "files.md", "json")
    assert len(samples) == 2
    for text in samples:
        (tmp_path / "sample.json").write_text(text)
        assert Instance.load(tmp_path / "sample.json").num_agents == 2
