"""What the fourth release wrote still opens: pauses, `actual`, and a score on the robust suite."""

import json
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

from evaluation import Results
from evaluation.verification.run import verify
from ndmapf_env import Delay, Instance, Pause
from tests.released.baselines import LATER_BASELINES, released_baselines
from tests.released.folders import released_folder

pytestmark = pytest.mark.slow

FILES = Path(__file__).parent / "v4"
FACTS = json.loads((FILES / "facts.json").read_text())


def test_an_instance_with_pauses_and_hidden_rates():
    instance = Instance.load(FILES / "instance.json")
    assert instance.fingerprint == FACTS["fingerprint"]
    assert instance.graph.dynamics == (Pause(0.1, steps=(2, 4)), Delay(0.2))
    assert instance.actual == (Pause((0.0, 0.4), steps=(2, 4)),)
    assert instance.to_json() == (FILES / "instance.json").read_bytes()


@pytest.mark.parametrize("name", ["run", "masked"])
def test_a_run_folder_opens_whole_and_holds(name, tmp_path):
    folder = released_folder(f"v4/{name}", tmp_path)
    then = pd.read_csv(folder / "episodes.csv", keep_default_na=False, na_values=[""]).drop(columns="map")
    pd.testing.assert_frame_equal(Results.load(folder).episodes[then.columns], then, check_dtype=False)
    assert verify(folder).faults == []


def test_forbidden_moves_that_it_played_are_replayed(tmp_path):
    """That release did not enforce mask="right_of_way"."""
    results = Results.load(released_folder("v4/masked", tmp_path))
    assert results.paths("rushed")["collided"].any()


def test_a_robust_score_holds_and_gives_the_same_figures(tmp_path):
    folder = released_folder("v4/score", tmp_path)
    then = pd.read_csv(folder / "summary.csv", index_col="method")
    found = verify(folder)
    assert found.faults == []
    means = ["score", "known_model", "wrong_model"]
    pd.testing.assert_frame_equal(
        found.found.overall.loc[then.index, means], then[means], check_index_type=False
    )
    assert (found.found.jobs.query("method == 'mine'")["status"] == "solved").sum() == 120


@pytest.mark.parametrize(
    ("suite", "digest"), [("standard-v2", "4882e2995c39c57d"), ("robust-v1", "fda411c31e77ebcd")]
)
def test_the_stored_episodes_of_the_suites_are_unchanged(suite, digest):
    assert released_baselines(files("evaluation.scoring") / f"{suite}.npz", LATER_BASELINES) == digest
