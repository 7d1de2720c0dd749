import numpy as np
import pytest

from ndmapf_env import Delay, Instance, InstanceSampler, SoloEnv, WrongTurn, parallel_env, preset
from ndmapf_env.generators import maze_map, random_map
from planners import PIBT, LaCAM, PlanningFailed
from tests.support import figure_of_eight, play, random_graph, random_grid


def planned(agent, instance):
    agent.plan(instance)
    return agent


@pytest.mark.parametrize("make_agent", [PIBT, lambda: LaCAM(iterations=10)], ids=["pibt", "lacam"])
@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 4, 4, 7, turns=True),
        lambda s: random_graph(s, 9, 4, turns=True, extra=9),
        InstanceSampler(random_map(8, 8, 0.1), 6, [Delay(0.3, extra=(1, 3)), WrongTurn(0.1)]),
    ],
    ids=["crowd", "graph", "everywhere"],
)
def test_wrong_turns_never_lead_to_a_collision(make_agent, make):
    results = [play(planned(make_agent(), make(s)), make(s), s, max_cycles=120) for s in range(25)]
    assert not any(result["collisions"] for result in results)
    assert sum(result["finished"] for result in results) >= 7


@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 4, 4, 8),
        lambda s: random_graph(s, 9, 5, longest=7, extra=6),
        InstanceSampler(maze_map(11, 11), 30, Delay(0.3, extra=(1, 5))),
    ],
    ids=["crowd", "graph", "maze"],
)
def test_with_delays_alone_lacam_always_wins_in_every_collision_mode(make):
    solved = 0
    for seed in range(15):
        try:
            agent = planned(LaCAM(time_limit=5, iterations=20), instance := make(seed))
        except PlanningFailed:
            continue
        count, block = (
            play(agent, instance, seed, max_cycles=10**5, on_collision=m) for m in ("count", "block")
        )
        assert count["success"]
        assert count == block
        solved += 1
    assert solved >= 8


def test_lacam_beats_pibt_and_repeats():
    for name in ("random", "grid-turns"):
        instances = [preset(name, "test")(seed) for seed in range(4)]
        lacam, again, pibt = (
            [play(planned(agent, instance), instance) for instance in instances]
            for agent in (LaCAM(iterations=100), LaCAM(iterations=100), PIBT())
        )
        assert lacam == again
        assert all(result["success"] for result in lacam)
        assert sum(result["cost"] for result in lacam) < sum(result["cost"] for result in pibt)


@pytest.mark.parametrize("dynamics", [None, Delay(0.3)])
def test_pibt_backs_away_to_a_side_pocket(dynamics):
    instance = Instance.on_grid(["........", "@.@@@@@@"], [(0, 6), (0, 7)], [(0, 7), (0, 6)], dynamics)
    assert all(play(planned(PIBT(seed), instance), instance, seed)["success"] for seed in range(10))


def test_deadlocked_neighbours_stay_unless_a_risk_is_allowed():
    # Either can only go up or down, and may then turn into the other.
    instance = Instance.on_grid(["....", "@..@", "...."], [(1, 1), (1, 2)], [(0, 0), (2, 3)], WrongTurn(0.05))
    for risk in (0, 0.007):  # The least risk is 3 × 0.05².
        stuck = play(planned(LaCAM(iterations=0, risk=risk), instance), instance, max_cycles=20)
        assert (stuck["cost"], stuck["collisions"]) == (40, 0)
    bold = planned(LaCAM(iterations=0, risk=0.008), instance)
    assert np.mean([play(bold, instance, seed)["success"] for seed in range(50)]) > 0.9


def test_lacam_says_infeasible_only_with_a_proof():
    with pytest.raises(PlanningFailed, match="infeasible"):
        LaCAM().plan(Instance.on_grid(["...."], [(0, 0), (0, 3)], [(0, 3), (0, 0)], Delay(0.2)))
    with pytest.raises(PlanningFailed) as failure:
        LaCAM().plan(figure_of_eight())
    assert failure.value.reason == "timeout"


@pytest.mark.parametrize("make_agent", [PIBT, lambda: LaCAM(iterations=5)], ids=["pibt", "lacam"])
def test_teammates_cope_with_a_learner_that_does_as_it_likes(make_agent):
    env, rng, home = SoloEnv("tiny", teammates=make_agent()), np.random.default_rng(0), 0
    for seed in range(10):
        env.reset(seed=seed)
        for _ in range(20):
            if any(env.step(int(rng.integers(5)))[2:4]):
                break
        home += sum(not seen["goal_offset"].any() for seen in env._seen.values())
    assert home > 15


def test_act_takes_observations_in_any_order_and_dtype_and_refuses_others():
    instance = preset("tiny")(0)
    with pytest.raises(ValueError, match="call plan"):
        PIBT().act({})
    agent, (obs, _) = planned(PIBT(), instance), parallel_env(instance).reset(seed=0)
    actions = agent.act(obs)
    wide = {name: {key: value.astype(np.int64) for key, value in obs[name].items()} for name in reversed(obs)}
    assert agent.act(dict(reversed(obs.items()))) == agent.act(wide) == actions
    with pytest.raises(ValueError, match="all 4 agents"):
        agent.act({"agent_0": obs["agent_0"]})
    with pytest.raises(ValueError, match="starts differ"):
        agent.act(parallel_env(preset("tiny")(1)).reset(seed=0)[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda s: random_grid(s, 5, 5, 8),
        lambda s: random_grid(s, 4, 4, 7, True),
        lambda s: random_graph(s, 9, 4, True, extra=9),
    ],
)
def test_pibt_never_collides_and_often_finishes(make):
    finished = 0
    for seed in range(30):
        agent, instance = PIBT(), make(seed)
        agent.plan(instance)
        result = play(agent, instance, seed, max_cycles=80)
        assert result["collisions"] == 0
        finished += result["finished"]
    assert finished >= 8
