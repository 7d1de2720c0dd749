import numpy as np
import pytest

from evaluation import BatchPolicy, compare, score, suite_instances
from evaluation.verification.run import verify
from ndmapf_env import Delay, InputError, InstanceSampler, Pause, WrongTurn, parallel_env, preset
from ndmapf_env.generators import empty_map
from planners import Handshake

pytestmark = pytest.mark.slow

SPREAD = InstanceSampler(empty_map(16, 16), 30, Delay(0.2))(0)
WEIGHTS = np.random.default_rng(0).normal(size=(25, 5))


class Relay:
    """Passes messages over some hops. With `remembers`, they go on in the next step."""

    def __init__(self, hops, remembers=False):
        self.hops, self.remembers = hops, remembers

    def reset(self):
        self.memory = 0

    def __call__(self, flat, neighbours, offsets):
        logits = flat[:, 125:150] @ WEIGHTS + self.memory  # of the costs-to-go
        for _ in range(self.hops):
            logits = logits + (logits[neighbours] * (neighbours >= 0)[..., None]).sum(axis=1)
        self.memory = self.remembers * 5 * np.tanh(logits)
        return logits


@pytest.mark.parametrize("remembers", [False, True])
@pytest.mark.parametrize(
    ("hops", "rounds", "shown"),
    [
        (1, 1, "messages, 1 round (not refuted)"),
        (2, 2, "messages, 2 rounds (not refuted)"),
        (2, 1, "team (found)"),
    ],
)
def test_a_method_is_refuted_if_news_travels_further_than_its_rounds(hops, rounds, shown, remembers):
    policy = BatchPolicy(Relay(hops, remembers), neighbours=4, rounds=rounds)
    results = compare({"m": policy}, [SPREAD], 1, view_radius=2, max_cycles=24, progress=False)
    assert all(shown in text for text in (results.to_text(), results.to_markdown(), results.to_latex()))


@pytest.mark.parametrize("rounds", [0, 1.5, "2", None])
def test_bad_rounds_are_refused(rounds):
    mine = type(
        "Mine", (), {"track": "messages", "act": dict} | ({} if rounds is None else {"rounds": rounds})
    )()
    with pytest.raises(InputError, match="rounds"):
        compare({"m": mine}, [SPREAD], 1)


def test_a_batch_policy_gets_the_env_s_neighbours():
    given = []
    policy = BatchPolicy(lambda flat, *others: given.extend(others) or [0] * len(flat), neighbours=3)
    policy.plan(SPREAD)
    obs, infos = parallel_env(SPREAD, neighbours=3).reset(seed=0)
    policy.act(obs)
    for key, rows in zip(("neighbours", "neighbour_offsets"), given, strict=True):
        assert np.array_equal(rows, [info[key] for info in infos.values()])


@pytest.mark.parametrize("dynamics", [Delay(0.3), [Pause(0.2, steps=(1, 3)), WrongTurn(0.1)]])
def test_the_wrapper_plays_as_the_env_s_mask(dynamics):
    instance = InstanceSampler(empty_map(7, 7), 20, dynamics)(0)
    policy = BatchPolicy(lambda flat: np.random.random((len(flat), 5)))
    wrapped = compare({"m": Handshake(policy)}, [instance], 2, max_cycles=30)
    assert wrapped.paths("m").equals(
        compare({"m": policy}, [instance], 2, max_cycles=30, mask="handshake").paths("m")
    )
    assert not wrapped.episodes["collisions"].any()
    assert wrapped.jobs[["track", "rounds"]].values.tolist() == [["messages", 4]]


def noise(obs, rng):
    return {
        name: own | {"view": (own["view"] + rng.normal(0, 1e-6, own["view"].shape)).astype(np.float32)}
        for name, own in obs.items()
    }


def blindness(obs, rng):
    for own in obs.values():
        own["view"][1:3] *= rng.random(own["view"][1].shape) < 0.5
    return obs


def test_tiny_noise_changes_nothing_for_our_baselines_and_lost_sightings_do():
    texts = ["careful", "careful:handshake=true", "talker", "ppo", "generalist:right_of_way=true", "reactive"]
    methods = {
        text: text for text in [*texts, "follow:track=local", "follow:track=messages", "pibt", "independent"]
    }
    instances = [preset("grid-mixed")(seed) for seed in range(3)]
    clean, noisy, blind, again = (
        compare(methods, instances, 2, progress=False, observation_fn=one)
        for one in (None, noise, blindness, blindness)
    )
    assert noisy.episodes.equals(clean.episodes)
    assert blind.episodes.equals(again.episodes)
    assert blind.episodes.query("method == 'careful'")["collisions"].any()
    assert "observation_fn=noise" in noisy.to_text()


def test_a_run_with_another_observation_fn_reuses_nothing(tmp_path):
    def collisions(function):
        return compare({"m": "reactive"}, [SPREAD], 1, out=tmp_path, observation_fn=function).episodes[
            "collisions"
        ][0]

    assert collisions(noise) == 0
    assert collisions(blindness) > 0
    with pytest.raises(InputError, match="changed: observation_fn"):
        collisions(None)


@pytest.mark.parametrize("tasks", [["grid-mixed"], ["maze-lifelong"], ["maze-lifelong", "random-small"]])
def test_some_tasks_are_scored_and_that_is_no_suite_score(tasks, tmp_path):
    card = score("pibt", tasks=tasks, out=tmp_path, progress=False)
    assert set(card.episodes["task"]) == set(tasks)
    assert card.overall.loc["PIBT", "difference"] == 0
    assert "no suite score" in card.to_latex()
    assert not verify(tmp_path).faults


def test_a_suite_s_instances_give_its_episodes():
    played = compare({"yours": "pibt"}, suite_instances("quick", "grid-mixed"), 2, progress=False).episodes
    scored = score("pibt", tasks=["grid-mixed"], progress=False).episodes.query("method == 'yours'")
    assert played[["seed", "cost"]].values.tolist() == scored[["seed", "cost"]].values.tolist()
    with pytest.raises(InputError, match=r"'mace'.*maze"):
        suite_instances("quick", "mace")
