import ast
import doctest
import graphlib
import importlib
import inspect
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from evaluation.cli.sweep import read_experiment
from ndmapf_env import Instance
from tests.support import skip_without_its_extra

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
LAYERS = {  # From the bottom up.
    "": ["ndmapf_env", "planners", "evaluation"],
    "ndmapf_env": ["compiled", "files", "model", "generators", "presets", "sim", "render", "envs"],
    "planners": ["classical", "lowlevel", "validation", "offline", "local", "messages", "team", "following"],
    "evaluation": [
        "running",
        "store",
        "runner",
        "reporting",
        "results",
        "comparison",
        "scoring",
        "verification",
        "reproduce",
        "cli",
    ],
}
SOURCES = sorted(file for package in LAYERS[""] for file in (ROOT / package).rglob("*.py"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def module_name(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """What each of our modules imports, also inside functions."""
    files = {module_name(file): file for file in SOURCES}
    found = {name: set() for name in files}
    for name, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found[name] |= {one if one in files else node.module for one in inner}
    return {name: used & files.keys() for name, used in found.items()}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_one_way(package):
    def layer(module):
        part = module.removeprefix(package).strip(".").partition(".")[0]
        return LAYERS[package].index(part) if module.startswith(package) and part in LAYERS[package] else None

    pairs = [(name, other) for name, used in imports().items() for other in used]
    ranked = [pair for pair in pairs if None not in map(layer, pair)]
    assert ranked
    assert [(name, other) for name, other in ranked if layer(other) > layer(name)] == []


def test_the_imports_have_no_cycle():
    graph = {name: used - set(LAYERS[""]) for name, used in imports().items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_only_the_pogema_adapter_among_the_planners_imports_the_grid_module():
    users = [name for name, used in imports().items() if "ndmapf_env.model.grid" in used]
    assert [name for name in users if name.startswith("planners")] == ["planners.local.pogema"]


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


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path, monkeypatch, capsys):
    pytest.importorskip("sb3_contrib")
    monkeypatch.chdir(tmp_path)
    session, printed = {"__name__": "__main__"}, []
    for code in blocks(TUTORIAL, "python"):
        exec(code, session)
        if output := capsys.readouterr().out:
            # What follows the training depends on the processor's rounding.
            printed.append((output, "model" in session))
    for (output, may_differ), shown in zip(printed, blocks(TUTORIAL, "text"), strict=True):
        assert (
            re.findall("[a-z_]+", output) == re.findall("[a-z_]+", shown) if may_differ else output == shown
        )
    mine = session["results"].summary().loc["mine"]
    assert mine["collided"] == 0
    assert mine["success"] > 0.5
    assert (tmp_path / "runs" / "mine-score" / "report.html").exists()


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page != TUTORIAL and blocks(page, "python")],
    ids=lambda page: page.name,
)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(skip_without_its_extra("\n".join(blocks(page, "python"))), {"__name__": "__main__"})
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--algorithm", "ippo", "--dynamics", "Pause(0.25)", "--actual", "Pause((0, 0.5))"],
        ["--preset", "tiny-lifelong", "--messages"],
    ],
)
def test_the_ppo_example_trains_logs_saves_and_compares(flags, tmp_path, monkeypatch, capsys):
    torch = pytest.importorskip("torch")
    brief = [
        "--preset",
        "tiny",
        "--total-timesteps",
        "22000",
        "--num-steps",
        "34",
        "--test-instances",
        "2",
        "--test-episodes",
        "1",
    ]
    monkeypatch.setattr(sys, "argv", ["mappo.py", *brief, "--out", str(tmp_path), *flags])
    runpy.run_path(str(ROOT / "examples" / "mappo.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("ppo", "DeltaPolicyCBS", "careful", "LaCAM"))
    assert list(tmp_path.glob("events.*"))
    weights = torch.load(tmp_path / "agent.pt")
    assert all(weight.isfinite().all() for weight in weights.values())
    assert ("central.0.weight" in weights) == ("ippo" not in flags)


@pytest.mark.parametrize(
    "script",
    sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples" / "mappo.py"}),
    ids=lambda script: script.name,
)
def test_the_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    skip_without_its_extra(script.read_text(encoding="utf-8"))
    monkeypatch.setattr(sys, "argv", [script.name, "2000"])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize(
    "module",
    [module_name(file) for file in SOURCES if ">>> " in file.read_text(encoding="utf-8")],
)
def test_the_examples_in_docstrings_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.testmod(importlib.import_module(module))
    assert found.attempted
    assert found.failed == 0


def test_the_version_is_the_same_everywhere():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == version
    assert (
        re.search("^## (.*)", (ROOT / "CHANGELOG.md").read_text(encoding="utf-8"), re.MULTILINE)[1] == version
    )


def test_the_documented_files_load(tmp_path):
    assert len(read_experiment(ROOT / "examples" / "experiment.toml").instances) == 20
    samples = blocks(ROOT / "docs" / "files.md", "json")
    assert len(samples) == 2
    for text in samples:
        (tmp_path / "sample.json").write_text(text)
        assert Instance.load(tmp_path / "sample.json").num_agents == 2


def test_each_public_name_is_in_the_reference_and_its_docstring_gives_its_arguments():
    pytest.importorskip("torch")
    listed = set(re.findall(r"`[\w.]+\.(\w+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    never_made_by_users = {"InputError", "PRESETS", "Results", "Scorecard", "Solution"}
    for module in map(importlib.import_module, [*LAYERS[""], "ndmapf_env.generators"]):
        assert set(module.__all__) <= listed
        for name in set(module.__all__) - never_made_by_users:
            thing = getattr(module, name)
            for argument in inspect.signature(thing).parameters:
                assert re.search(rf"`{argument}`|^ +\**{argument}: ", thing.__doc__, re.MULTILINE), (
                    name,
                    argument,
                )
