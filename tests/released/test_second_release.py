"""What the second release wrote still opens, what was written against it still runs, and plays as it did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import evaluation
from evaluation import LearnedPolicy, Results, compare
from ndmapf_env import Delay, Instance, preset
from planners import LaCAM
from tests.released import episodes, methods

FILES = Path(__file__).parent / "v2"
FACTS = json.loads((FILES / "facts.json").read_text())
CROSSING = Instance.on_grid(["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.2))


@pytest.fixture
def files(tmp_path):
    return shutil.copytree(FILES, tmp_path / "v2")


@pytest.mark.parametrize("case", FACTS["episodes"])
def test_the_v1_envs_give_the_same_episodes(case):
    assert episodes.digest(*case.split()) == FACTS["episodes"][case]


def has_new_policies(case):
    """Where only durations are uncertain, PolicyLNS finds better policies than it did."""
    return " lns:" in case and not case.startswith("turns")


@pytest.mark.parametrize("case", [case for case in FACTS["methods"] if not has_new_policies(case)])
def test_each_method_plays_the_same_episodes_with_fixed_work(case):
    assert methods.digest(*case.split()) == FACTS["methods"][case]


def test_a_run_folder_opens_whole_and_the_same_call_leaves_it_alone(files):
    then = pd.read_csv(files / "run" / "episodes.csv")
    pd.testing.assert_frame_equal(
        Results.load(files / "run").episodes[then.columns.drop("map")],
        then.drop(columns="map"),
        check_dtype=False,
    )
    chosen = {"lns": "lns:iterations=3", "net": "generalist:shield=true", "object": LaCAM(iterations=5)}
    instances = [preset("tiny", "test")(seed) for seed in range(2)]
    stored = (files / "run/jobs/0-0.npz").stat().st_mtime_ns
    with pytest.raises(ValueError, match="another release"):
        compare(chosen, instances, 2, out=files / "run", max_cycles=30)
    assert (files / "run/jobs/0-0.npz").stat().st_mtime_ns == stored


@pytest.mark.slow
def test_a_generalist_plays_as_it_did_and_trains_on_from_its_checkpoint(files):
    played = compare({"p": str(files / "training")}, [CROSSING], 3, max_cycles=20)
    assert played.episodes["cost"].tolist() == FACTS["generalist_costs"]
    pytest.importorskip("sb3_contrib")
    shipped, steps = LearnedPolicy.generalist(), FACTS["generalist_steps"]
    blank = LearnedPolicy([(0 * weight, 0 * bias) for weight, bias in shipped.layers], shipped.about)
    trained = evaluation.train_generalist(files / "training", CROSSING, steps=steps + 1, start=blank)
    assert trained.about["rounds"] == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnn.zip", "generalist.zip"])
def test_sb3_files_that_name_our_classes_play(name):
    pytest.importorskip("sb3_contrib")
    results = compare({"m": str(FILES / name)}, [preset("tiny")(0)], 1, max_cycles=3)
    assert results.jobs["status"].tolist() == ["solved"]
