import numpy as np
import pytest

from evaluation import BatchPolicy, LearnedPolicy, compare
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, parallel_env, preset
from ndmapf_env.generators import maze_map, random_map
from planners import DeltaPolicyCBS, Independent, Shielded
from tests.support import play, random_graph, random_grid

WAIT, UP, DOWN, LEFT, RIGHT = range(5)


def planned(agent, instance):
    agent.plan(instance)
    return agent


def always(scores):
    return BatchPolicy(lambda seen: np.array(scores), observation="dict")


def first_actions(policy, instance):
    return list(planned(Shielded(policy), instance).act(parallel_env(instance).reset(seed=0)[0]).values())


@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 4, 4, 8),
        lambda s: random_grid(s, 4, 4, 7, turns=True),
        lambda s: random_graph(s, 9, 5, longest=7, extra=6),
        lambda s: random_graph(s, 9, 4, turns=True, extra=9),
        InstanceSampler(random_map(8, 8, 0.1), 12, [Delay(0.3, extra=(1, 3)), WrongTurn(0.1)]),
    ],
    ids=["delays", "turns", "long", "graph turns", "both"],
)
def test_no_scores_lead_to_a_collision(make):
    rng, unshielded = np.random.default_rng(0), 0
    reckless = BatchPolicy(lambda seen: rng.random(seen["action_mask"].shape), observation="dict")
    for seed in range(20):
        instance = make(seed)
        assert play(planned(Shielded(reckless), instance), instance, seed, max_cycles=60)["collisions"] == 0
        unshielded += play(reckless, instance, seed, max_cycles=60)["collisions"]
    assert unshielded > 100


def test_a_pushed_agent_takes_its_own_second_choice():
    instance = Instance.on_grid(["....", "....", "...."], [(1, 0), (1, 1)], [(1, 3), (1, 1)])
    pushing = [0, 0, 0, 0, 1]
    assert first_actions(always([pushing, [3, 2, 1, 0, 0]]), instance) == [RIGHT, UP]
    assert first_actions(always([pushing, [3, 1, 2, 0, 0]]), instance) == [RIGHT, DOWN]


def test_costs_order_what_the_policy_does_not():
    instance = Instance.on_grid([".....", ".....", "....."], [(1, 0), (1, 1)], [(1, 4), (2, 1)])
    assert first_actions(always([RIGHT, LEFT]), instance) == [RIGHT, DOWN]


@pytest.mark.slow
def test_it_leaves_a_policy_alone_that_never_risks_a_collision():
    for instance in map(InstanceSampler(maze_map(5, 5, 1, loops=0.3), 3), range(15)):
        alone = DeltaPolicyCBS().plan(instance)
        shielded = planned(Shielded(alone), instance)
        env = parallel_env(instance)
        obs, _ = env.reset(seed=0)
        while env.agents:
            assert shielded.act(obs) == alone.act(obs)
            obs = env.step(alone.act(obs))[0]
    assert play(planned(Shielded(always([WAIT] * 3)), instance), instance, max_cycles=9)["finished"] is False


def test_it_gets_independent_agents_past_each_other_by_a_side_pocket():
    instance = Instance.on_grid([".......", "@.@@@@@"], [(0, 4), (0, 6)], [(0, 6), (0, 4)], Delay(0.2))
    assert play(planned(Shielded(Independent()), instance), instance)["success"]


def test_a_policy_that_would_rather_turn_back_than_wait_gets_past_too():
    def restless(seen):
        towards_the_goal = np.sign(seen["goal_offset"][:, 1:]) * (np.arange(5) == RIGHT)
        towards_the_goal -= np.sign(seen["goal_offset"][:, 1:]) * (np.arange(5) == LEFT)
        is_at_goal = ~seen["goal_offset"].any(axis=1, keepdims=True)
        return towards_the_goal + np.where(is_at_goal, 5, -5) * (np.arange(5) == WAIT)

    instance = Instance.on_grid([".......", "@.@@@@@"], [(0, 4), (0, 6)], [(0, 6), (0, 4)])
    shielded = planned(Shielded(BatchPolicy(restless, observation="dict")), instance)
    assert play(shielded, instance, max_cycles=60)["success"]


class OneByOne:
    """Hides `batched_actor`."""

    def __init__(self, agent):
        self.plan, self.reset, self.act = agent.plan, agent.reset, agent.act


@pytest.mark.parametrize("deterministic", [False, True])
def test_text_objects_and_single_episodes_agree(deterministic):
    methods = {
        "text": f"generalist:shield=true:deterministic={deterministic}",
        "object": Shielded(LearnedPolicy.generalist(deterministic)),
        "single": OneByOne(Shielded(LearnedPolicy.generalist(deterministic))),
    }
    results = compare(methods, [preset("rooms", "test")(0)], 4, max_cycles=100)
    text, *others = (own["cost"].tolist() for _, own in results.episodes.groupby("method", sort=False))
    assert others == [text, text]
    assert not results.episodes["collisions"].any()
    assert results.jobs["track"].tolist()[:2] == ["team", "team"]


def test_a_class_with_its_own_option_shield_keeps_it(tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Own:\n    def __init__(self, shield=False):\n        assert shield == 'mine'\n"
        "    def act(self, obs):\n        return dict.fromkeys(obs, 4)\n"
        "class Plain:\n    def act(self, obs):\n        return dict.fromkeys(obs, 4)\n"
    )
    instance = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 1), (0, 2)])
    methods = {"own": f"{tmp_path}/mine.py:Own:shield=mine", "plain": f"{tmp_path}/mine.py:Plain:shield=true"}
    own, plain = compare(methods, [instance], 1, max_cycles=4, stop_at_goals=False).episodes["collisions"]
    assert own > 0
    assert plain == 0


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="act"):
        Shielded("generalist")
    with pytest.raises(ValueError, match="shield"):
        compare({"x": "ppo:shield=3"}, [preset("tiny")(0)])
    with pytest.raises(ValueError, match="call plan"):
        Shielded(LearnedPolicy.load()).act(parallel_env("tiny").reset()[0])
