"""What the third release wrote still opens, what was written against it still runs, and plays as it did."""

import json
import shutil
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

import evaluation
from evaluation import LearnedPolicy, Results, compare, score
from ndmapf_env import Delay, Instance, preset
from planners import LaCAM, RightOfWay, Solution, validate
from tests.released import episodes, methods
from tests.released.baselines import LATER_BASELINES, released_baselines
from tests.released.folders import released_folder

pytestmark = pytest.mark.slow

FILES = Path(__file__).parent / "v3"
FACTS = json.loads((FILES / "facts.json").read_text())
CROSSING = Instance.on_grid(["...", "..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], Delay(0.2))
TINY = [preset("tiny", "test")(seed) for seed in range(9)]


@pytest.mark.parametrize("case", FACTS["episodes"])
def test_the_envs_give_the_same_episodes(case):
    assert episodes.digest(*case.split()) == FACTS["episodes"][case]


@pytest.mark.filterwarnings("ignore:The step limit")
@pytest.mark.parametrize("case", FACTS["methods"])
def test_each_method_plays_the_same_episodes_with_fixed_work(case):
    assert methods.digest(*case.split()) == FACTS["methods"][case]


def has_new_policies(case):
    """With wrong turns and a risk, PolicyLNS has another search than it had."""
    return case.startswith("turns lns:") and "risk" in case


@pytest.mark.parametrize("case", [case for case in FACTS["plans"] if not has_new_policies(case)])
def test_each_offline_planner_finds_the_same_policies_with_fixed_work(case):
    assert methods.plan_digest(*case.split()) == FACTS["plans"][case]


@pytest.mark.parametrize("name", FACTS["baselines"])
def test_the_stored_episodes_of_the_suites_are_unchanged(name):
    found = released_baselines(files("evaluation.scoring") / name, f"CBS-0.001|{LATER_BASELINES}")
    assert found == FACTS["baselines"][name]


@pytest.mark.parametrize("name", ["run", "mixed"])
def test_a_run_folder_opens_whole(name, tmp_path):
    folder = released_folder(f"v3/{name}", tmp_path)
    then = pd.read_csv(folder / "episodes.csv", keep_default_na=False, na_values=[""]).drop(columns="map")
    pd.testing.assert_frame_equal(Results.load(folder).episodes[then.columns], then, check_dtype=False)


def test_nothing_is_added_to_its_folder(tmp_path):
    folder = released_folder("v3/run", tmp_path)
    chosen = {"lns": "lns:iterations=3", "NA": "independent", "object": RightOfWay(LaCAM(iterations=6))}
    stored = (folder / "jobs/2-0.npz").stat().st_mtime_ns
    with pytest.raises(ValueError, match="another release"):
        compare(chosen, TINY, 2, out=folder, max_cycles=30)
    assert (folder / "jobs/2-0.npz").stat().st_mtime_ns == stored


def test_the_same_score_finds_its_folder_finished_and_gives_the_same_means(tmp_path):
    folder = released_folder("v3/score", tmp_path)
    then = pd.read_csv(folder / "summary.csv", index_col="method")
    stored = (folder / "jobs/0-0.npz").stat().st_mtime_ns
    card = score("independent", "quick-v2", name="mine", track="local", out=folder)
    means = ["score", "lifelong", "difference"]
    now = card.overall[means].loc[then.index]
    pd.testing.assert_frame_equal(now, then[means], check_index_type=False)
    assert (folder / "jobs/0-0.npz").stat().st_mtime_ns == stored


def test_a_solution_with_a_risk_loads():
    solution = Solution.load(FILES / "solution.npz", TINY[0])
    assert solution.expected_cost == FACTS["solution_cost"]
    assert validate(TINY[0], solution).confirms(solution)


def test_a_careful_network_plays_as_it_did_and_trains_on_from_its_checkpoint(tmp_path):
    folder = shutil.copytree(FILES / "training", tmp_path / "training")
    played = compare({"p": str(folder)}, [CROSSING], 3, max_cycles=20)
    assert played.episodes["cost"].tolist() == FACTS["careful_costs"]
    pytest.importorskip("sb3_contrib")
    shipped = LearnedPolicy.careful()
    blank = LearnedPolicy([(0 * weight, 0 * bias) for weight, bias in shipped.layers], shipped.about)
    trained = evaluation.train_careful(folder, CROSSING, steps=FACTS["careful_steps"] + 1, start=blank)
    assert trained.about["rounds"] == 2
