import itertools
from collections import Counter

import numpy as np
import pytest

from ndmapf_env import Delay, Instance, WrongTurn, parallel_env
from tests.support import random_graph, random_grid

WAIT, UP, DOWN, LEFT, RIGHT = range(5)


def script(instance, *steps, seed=0, **options):
    env = parallel_env(instance, **options)
    env.reset(seed=seed)
    return [env.step(dict(zip(env.agents, actions))) for actions in steps]


def column(step, key):
    return [info[key] for info in step[4].values()]


@pytest.mark.parametrize(
    ("starts", "actions", "collided"),
    [
        ([(0, 0), (0, 1)], [RIGHT, LEFT], True),
        ([(0, 0), (1, 1)], [RIGHT, UP], True),
        ([(0, 0), (0, 1)], [RIGHT, WAIT], True),
        ([(0, 0), (0, 1)], [RIGHT, UP], True),  # Up is a wall, so it is a wait.
        ([(0, 0), (0, 1)], [RIGHT, DOWN], False),
        ([(0, 0), (0, 1), (1, 1), (1, 0)], [RIGHT, DOWN, LEFT, UP], False),
    ],
)
def test_swaps_and_meetings_collide_but_following_and_rotating_do_not(starts, actions, collided):
    instance = Instance.on_grid(["..", ".."], starts, starts)
    [counted], [ended], [blocked] = (
        script(instance, actions, on_collision=m) for m in ("count", "terminate", "block")
    )
    assert column(counted, "collided") == [collided] * len(starts)
    assert ended[2]["agent_0"] == collided
    assert not any(column(blocked, "collided"))
    assert (column(blocked, "vertex") == column(counted, "vertex")) != collided


def test_an_agent_in_transit_holds_its_edge_and_no_vertex():
    instance = Instance.on_grid(["..."], [(0, 1), (0, 0)], [(0, 2), (0, 1)], Delay(1, [(0, 1)]))
    first, second = script(instance, [RIGHT, RIGHT], [LEFT, WAIT])
    assert column(first, "vertex") == [(0, 1), (0, 1)]
    assert column(first, "in_transit") == [True, False]
    assert first[0]["agent_0"]["action_mask"].tolist() == [1, 0, 0, 0, 0]
    assert column(second, "result")[0] == {
        "cost": 3,
        "makespan": 2,
        "collisions": 0,
        "success": True,
        "finished": True,
    }
    assert column(script(instance, [RIGHT, RIGHT], [WAIT, RIGHT])[1], "collided") == [True, True]


def test_the_return_is_minus_the_time_of_the_last_arrival():
    instance = Instance.on_grid(["..", ".."], [(0, 0), (1, 0)], [(0, 1), (1, 1)])
    steps = script(instance, [RIGHT, WAIT], [WAIT, WAIT], [LEFT, WAIT], [RIGHT, WAIT], [WAIT, RIGHT])
    assert [step[1]["agent_0"] for step in steps] == [-1, 0, -2, -1, 0]
    assert column(steps[-1], "result")[0]["cost"] == 4 + 5


def test_penalty_shaping_and_the_cost_of_ending_early():
    instance = Instance.on_grid(["...."], [(0, 0), (0, 2)], [(0, 3), (0, 0)])
    [step] = script(
        instance, [RIGHT, LEFT], collision_penalty=7, shaping=0.5, on_collision="terminate", max_cycles=50
    )
    assert step[1]["agent_0"] == -50 - 7 + 0.5
    assert column(step, "result")[0]["cost"] == 100


def test_outcome_frequencies_match_the_model_and_transit_hides_them():
    instance = Instance.on_grid(["...", "..."], [(0, 1)], [(1, 0)], [Delay(0.3), WrongTurn(0.2)])
    env, counts, glimpses = parallel_env(instance), Counter(), set()
    for seed in range(4000):
        env.reset(seed=seed)
        obs, rewards, _, _, infos = env.step({"agent_0": RIGHT})
        if late := infos["agent_0"]["in_transit"]:
            glimpses.add((obs["agent_0"]["view"].tobytes(), env.state().tobytes(), repr((rewards, infos))))
            infos = env.step({})[4]
        counts[infos["agent_0"]["vertex"], late] += 1
    for (cell, p), (late, q) in itertools.product(
        {(0, 2): 0.6, (0, 1): 0.2, (1, 1): 0.2}.items(), ((False, 0.7), (True, 0.3))
    ):
        assert counts[cell, late] / 4000 == pytest.approx(p * q, abs=0.025)
    assert len(glimpses) == 1


def test_draws_depend_on_the_agent_s_own_uncertain_moves_alone():
    instance = Instance.on_grid(["." * 30] * 2, [(0, 0), (1, 0)], [(0, 29), (1, 29)], Delay(0.5))

    def delays(seed, other, pause):
        env, seen, rng = parallel_env(instance, max_cycles=999), [], np.random.default_rng(pause)
        infos = env.reset(seed=seed)[1]
        while len(seen) < 25:
            moves = not infos["agent_1"]["in_transit"] and rng.random() < 1 / pause
            infos = env.step({"agent_0": other, "agent_1": RIGHT * moves})[4]
            seen += [infos["agent_1"]["in_transit"]] * moves
        return seen

    assert delays(0, WAIT, 1) == delays(0, RIGHT, 3) != delays(1, WAIT, 1)


@pytest.mark.parametrize("mode", ["count", "block"])
@pytest.mark.parametrize(
    "make", [lambda s: random_grid(s, 3, 4, 5, True), lambda s: random_graph(s, 7, 4, True)]
)
def test_collisions_and_costs_follow_from_the_trajectories(make, mode):
    for seed in range(30):
        instance, rng = make(seed), np.random.default_rng(seed)
        env = parallel_env(
            instance, on_collision=mode, max_cycles=40, stop_at_goals=False, collision_penalty=0
        )
        history, returns = [list(env.reset(seed=seed)[1].values())], np.zeros(instance.num_agents)
        while env.agents:
            _, rewards, _, _, infos = env.step(
                {name: rng.integers(instance.graph.num_actions) for name in env.agents}
            )
            history.append(list(infos.values()))
            returns += list(rewards.values())
        holds = [[None] * 41 for _ in returns]
        for agent, goal in enumerate(instance.goals):
            stands = [
                (t, step[agent]["vertex"]) for t, step in enumerate(history) if not step[agent]["in_transit"]
            ]
            arrival = 0
            for (left, u), (landed, w) in itertools.pairwise(stands):
                for t in range(left + 1, landed + 1):
                    holds[agent][t] = {frozenset((u, w)), frozenset((w,) if t == landed else (u, w))}
                arrival = landed if w != u else arrival
            if stands[-1] == (40, goal):
                assert returns[agent] == -arrival
        for t, now in enumerate(zip(*holds)):
            if None not in now:
                hit = [
                    any(mine & theirs for b, theirs in enumerate(now) if b != a) for a, mine in enumerate(now)
                ]
                assert hit == [info["collided"] for info in history[t]]
                assert not (mode == "block" and any(hit))


def test_blocking_is_fair_and_ignores_the_agents_order():
    cells, moves, winners = [(0, 0), (0, 2), (1, 1), (1, 0)], [RIGHT, LEFT, UP, UP], Counter()
    for seed in range(150):
        ends = set()
        for order in ([0, 1, 2, 3], [3, 2, 0, 1]):
            starts = [cells[at] for at in order]
            [step] = script(
                Instance.on_grid(["...", "..."], starts, starts),
                [moves[at] for at in order],
                seed=seed,
                on_collision="block",
            )
            ends.add(frozenset(zip(starts, column(step, "vertex"))))
        [end] = ends
        winners.update(start for start, cell in end if cell == (0, 1))
    assert len(winners) == 3
    assert winners.total() == 150
    assert min(winners.values()) > 30


def test_three_agents_on_one_vertex_are_three_collisions():
    starts = [(0, 0), (0, 1), (0, 2)]
    [step] = script(Instance.on_grid(["..."], starts, starts), [RIGHT, WAIT, LEFT], max_cycles=1)
    assert step[4]["agent_0"]["result"]["collisions"] == 3


def test_one_collision_fails_an_episode_that_all_finish():
    [step] = script(Instance.on_grid([".."], [(0, 0), (0, 1)], [(0, 1), (0, 0)]), [RIGHT, LEFT])
    result = step[4]["agent_0"]["result"]
    assert (result["finished"], result["collisions"], result["success"]) == (True, 1, False)


def test_an_agent_that_is_leaving_its_goal_at_the_end_has_not_arrived():
    instance = Instance.on_grid([".."], [(0, 0)], [(0, 0)], Delay(1.0))
    [step] = script(instance, [RIGHT], max_cycles=1)
    assert not step[4]["agent_0"]["result"]["finished"]
