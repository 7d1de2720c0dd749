import numpy as np
import pytest

from evaluation import BatchPolicy, LearnedPolicy, compare
from ndmapf_env import BatchedEnv, Delay, InstanceSampler, SoloEnv, TeamEnv, WrongTurn, parallel_env, preset
from ndmapf_env.generators import random_map
from ndmapf_env.sim.forms import from_flat
from tests.support import play, random_graph

UNEVEN = [Delay(0.3, [(3, col) for col in range(20)], "touching", extra=(1, 3)), WrongTurn(0.1)]
MAPS = InstanceSampler(lambda seed: random_map(9, 23, seed=seed), (5, 14), UNEVEN)


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (MAPS, {}),
        (MAPS, {"mask": "right_of_way", "on_goal": "next"}),
        (MAPS, {"view_radius": 1}),
        (MAPS, {"view_radius": 3}),
        (MAPS, {"view_radius": 12}),
        (random_graph(0, 9, 3), {}),
    ],
)
def test_bytes_are_the_flat_form_rounded(source, options):
    flat = BatchedEnv(source, 3, observation="flat", max_cycles=15, **options)
    small = BatchedEnv(source, 3, observation="bytes", copy=False, max_cycles=15, **options)
    rng = np.random.default_rng(0)
    ours, theirs = small.reset(seed=1), flat.reset(seed=1)
    for _ in range(50):
        assert ours[0].dtype == np.int8
        assert np.array_equal(ours[0], np.rint(127 * theirs[0]))
        assert small.observation_space.contains(ours[0][0, 0])
        actions = rng.integers(flat.action_space.n, size=(3, flat.num_agents))
        ours, theirs = small.step(actions), flat.step(actions)
        assert all(np.array_equal(*pair) for pair in zip(ours[1:4], theirs[1:4]))
        for copy, last in theirs[4]["final_observation"].items():
            assert np.array_equal(ours[4]["final_observation"][copy], np.rint(127 * last))


@pytest.mark.parametrize("make", [parallel_env, TeamEnv, SoloEnv])
def test_every_env_has_the_form(make):
    flat, small = (make("tiny", observation=form).reset(seed=0)[0] for form in ("flat", "bytes"))
    flat, small = (obs["agent_1"] if isinstance(obs, dict) else obs for obs in (flat, small))
    assert small.dtype == np.int8
    assert np.array_equal(small, np.rint(127 * flat))


@pytest.mark.parametrize("copy", [True, False])
def test_only_without_copies_does_a_step_overwrite_the_last(copy):
    env = BatchedEnv("tiny", 2, observation="bytes", copy=copy)
    env.reset(seed=0)
    first, second = (env.step(np.full((2, 4), 2))[0] for _ in range(2))
    assert np.shares_memory(first, second) != copy


def test_our_networks_play_on_bytes_and_a_batch_policy_gets_them():
    instance = preset("tiny", "test")(0)
    usual, small = (parallel_env(instance, observation=form).reset(seed=0)[0] for form in ("dict", "bytes"))
    for key, rows in from_flat(np.array(list(small.values()))).items():
        assert np.allclose(rows, [own[key] for own in usual.values()], atol=0.5 / 127 + 1e-6)
    assert play(LearnedPolicy.generalist(), instance, observation="bytes", on_collision="block")["success"]
    kinds = set()
    mine = BatchPolicy(lambda rows: kinds.add(rows.dtype) or np.zeros(len(rows)), "bytes")
    compare({"mine": mine}, [instance], 1, max_cycles=2, progress=False)
    assert kinds == {np.dtype(np.int8)}


@pytest.mark.slow
@pytest.mark.parametrize("network", ["mlp", "cnn", "generalist"])
def test_a_model_trains_on_bytes_and_plays_from_its_file(network, tmp_path):
    sb3 = pytest.importorskip("sb3_contrib")
    from evaluation import AgentVecEnv, GeneralistPolicy, ViewCNN

    policy = GeneralistPolicy if network == "generalist" else "MlpPolicy"
    options = {"features_extractor_class": ViewCNN} if network == "cnn" else {}
    env = AgentVecEnv("tiny", 2, observation="bytes")
    sb3.MaskablePPO(policy, env, n_steps=8, n_epochs=1, policy_kwargs=options).learn(8).save(
        tmp_path / "m.zip"
    )
    results = compare({"m": str(tmp_path / "m.zip")}, [preset("tiny")(0)], 2, max_cycles=30, progress=False)
    assert results.episodes["solved"].all()
    assert network != "generalist" or results.episodes["finished"].all()
