from importlib.resources import files

import numpy as np
import pytest

import evaluation
from evaluation import LearnedPolicy, compare
from ndmapf_env import Delay, InstanceSampler, Pause, WrongTurn, preset
from ndmapf_env.generators import empty_map, random_map

pytestmark = pytest.mark.slow

CROWD = InstanceSampler(empty_map(6, 6), 10, Delay(0.2))


@pytest.mark.parametrize("dynamics", [Delay(0.3), Pause(0.2, steps=(1, 3)), WrongTurn(0.05)], ids=repr)
def test_it_keeps_to_the_handshake_and_to_its_rounds(dynamics):
    instances = list(map(InstanceSampler(random_map(24, 24, 0.1), 30, dynamics), range(2)))
    results = compare({"m": "talker"}, instances, 2, max_cycles=60, progress=False)
    assert not results.episodes["collisions"].any()
    assert results.episodes["home"].mean() > 0.5
    assert "messages, 5 rounds (not refuted)" in results.to_text()


def test_its_messages_matter_and_its_file_is_small():
    deaf = LearnedPolicy.talker()
    deaf.layers[-1] = deaf.layers[-1][0] * 0, deaf.layers[-1][1]
    scores = compare({"talker": "talker", "deaf": deaf}, map(CROWD, range(30)), 4, progress=False).summary()[
        "score"
    ]
    assert scores["talker"] > scores["deaf"]
    assert len((files("planners.local") / "talker.npz").read_bytes()) < 10**6


def test_the_recipe_trains_the_messages_and_numpy_plays_what_torch_trained(tmp_path, monkeypatch):
    torch = pytest.importorskip("torch")
    from evaluation.learning.careful.rollout_env import KnownMaps
    from evaluation.learning.talker.recipe import TalkerRecipe, TalkerRolloutEnv, train_talker
    from planners.local.talking import talk

    monkeypatch.setattr("evaluation.learning.rounds.recipe.AGENTS_IN_A_ROUND", 40)
    trained = train_talker(tmp_path, CROWD, steps=2000, progress=False)
    assert np.abs(trained.layers[-1][0]).max() > 0
    network = TalkerRecipe(CROWD, 1, 0, LearnedPolicy.talker()).policy.network
    features = (
        TalkerRolloutEnv([CROWD(0), CROWD(1)], KnownMaps(), 9, np.random.default_rng(0))
        .observe()
        .seen.features
    )
    expected = network(torch.from_numpy(features)).detach().numpy()
    assert np.allclose(talk(LearnedPolicy.talker().layers, features), expected, atol=1e-3)


def test_the_callback_keeps_the_model_with_the_best_score(tmp_path):
    sb3 = pytest.importorskip("sb3_contrib")
    (tmp_path / "best_model.zip").write_text("an earlier one")
    instances = [preset("tiny")(seed) for seed in range(4)]
    callback = evaluation.ScoreCallback(
        instances, tmp_path, every=512, episodes=2, deterministic=False, view_radius=2
    )
    env = evaluation.AgentVecEnv("tiny", 8, observation="flat", mask="handshake", shaping=1.0, view_radius=2)
    sb3.MaskablePPO("MlpPolicy", env, n_steps=16, gamma=0.8, learning_rate=3e-3, seed=0).learn(3000, callback)
    results = compare({"m": f"{tmp_path}/best_model.zip:deterministic=false"}, instances, 2, view_radius=2)
    assert results.summary()["score"].item() == callback.best_score > 0
    assert results.jobs["track"][0] == "messages"
    assert not results.episodes["collisions"].any()
    assert (tmp_path / "best_model.old1.zip").read_text() == "an earlier one"
