"""What the first release wrote still opens, and what was written against it still runs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import evaluation
from evaluation import Results, compare
from evaluation.cli.sweep import read_experiment
from evaluation.comparison import run
from evaluation.runner import ExecutionOptions
from ndmapf_env import Instance, preset
from ndmapf_env.files.archive import read_archive
from planners import Solution, validate
from tests.released.episodes import digest

pytestmark = pytest.mark.slow

FILES = Path(__file__).parent / "v1"
FACTS = json.loads((FILES / "facts.json").read_text())


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(FILES, tmp_path / "v1")


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("case", FACTS["episodes"])
def test_the_v0_envs_give_the_same_episodes(case):
    assert digest(*case.split()) == FACTS["episodes"][case]


def test_instances_and_a_solution():
    grid, graph = (Instance.load(FILES / name) for name in ("grid.json", "graph.json"))
    assert [grid.fingerprint, graph.fingerprint] == FACTS["fingerprints"]
    assert grid.to_json() == (FILES / "grid.json").read_bytes()
    solution = Solution.load(FILES / "solution.npz", grid)
    assert solution.expected_cost == FACTS["solution_cost"]
    assert validate(grid, solution).confirms(solution)


def test_policies_play_as_they_did():
    graph = Instance.load(FILES / "graph.json")
    own = compare({"p": str(FILES / "training" / "policy.npz")}, [graph], 5, max_cycles=20)
    shipped = compare({"p": "ppo"}, [preset("grid-mixed", "test")(0)], 5)
    assert own.episodes["cost"].tolist() == FACTS["policy_costs"]
    assert shipped.episodes["cost"].tolist() == FACTS["ppo_costs"]


def test_training_goes_on_from_a_checkpoint_and_from_demonstrations(files):
    pytest.importorskip("stable_baselines3")
    graph, shown = (
        Instance.load(files / "graph.json"),
        read_archive(files / "demonstrations.npz", "demonstrations")[1],
    )
    before = evaluation.LearnedPolicy.load(files / "training" / "policy.npz")
    same = evaluation.train(graph, files / "training", steps=64, copies=1)
    assert np.array_equal(same.layers[0][0], before.layers[0][0])
    assert evaluation.train(graph, files / "training", steps=128, copies=1).about["steps"] == 128
    assert evaluation.train(graph, files / "new", steps=0, copies=1, imitate=shown).about["view"] == [6, 2]


def test_a_run_folder_opens_whole(files):
    results, then = Results.load(files / "run"), pd.read_csv(files / "run" / "episodes.csv")
    pd.testing.assert_frame_equal(results.episodes[then.columns], then, check_dtype=False)
    assert results.episodes.query("success")["home"].eq(1).all()
    assert set(pd.read_csv(files / "run" / "summary.csv")) <= set(results.summary().reset_index())
    results.replay(files / "episode.gif")
    results.export(files / "exported")
    assert (files / "exported" / "report.html").exists()


def test_its_experiment_gives_the_same_episodes_and_adds_nothing_to_its_folder(files):
    experiment, then = read_experiment(files / "experiment.toml"), Results.load(files / "run")
    again = run(experiment, ExecutionOptions(isolate=False))
    assert again.episodes["seed"].equals(then.episodes["seed"])
    # DeltaPolicyCBS may choose another of two equally good solutions.
    others = then.episodes["method"] != "dpcbs"
    assert again.episodes["cost"][others].equals(then.episodes["cost"][others])
    pd.testing.assert_series_equal(again.jobs["expected_cost"], then.jobs["expected_cost"])
    with pytest.raises(ValueError, match=r"another release, ndmapf 0\.1\.0"):
        run(experiment, ExecutionOptions(isolate=False), files / "run")
