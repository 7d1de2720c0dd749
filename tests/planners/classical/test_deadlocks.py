"""Deadlocks: an agent that is called deadlocked can never move safely, and the shield lets none form."""

import numpy as np
import pytest

from evaluation import BatchPolicy
from ndmapf_env import Delay, Instance, InstanceSampler, WrongTurn, parallel_env
from ndmapf_env.generators import random_map
from planners import Shielded
from planners.classical.deadlocks import Occupancy, find_deadlocks, is_deadlocked, occupy
from tests.support import permanently_stuck


def deadlocked(instance):
    occupancy, starts = Occupancy.empty(instance.graph.num_vertices), instance.start_indices.tolist()
    for agent, (start, goal) in enumerate(zip(starts, instance.goal_indices)):
        occupy(occupancy, agent, start, agent, start == goal)
    find_deadlocks(instance.graph.outcomes, occupancy, len(starts))
    return {start for start in starts if is_deadlocked(occupancy, start)}


def test_three_in_a_bend_are_deadlocked_unless_all_are_at_their_goals():
    # The middle one has a neighbour beside each of its moves, and the two ends have a wall behind them.
    rows, bend = ["@@..", "....", "..@."], [(1, 0), (1, 1), (2, 1)]
    assert len(deadlocked(Instance.on_grid(rows, bend, [(1, 3), *bend[1:]], WrongTurn(0.1)))) == 3
    assert not deadlocked(Instance.on_grid(rows, bend, bend, WrongTurn(0.1)))
    assert not deadlocked(Instance.on_grid([*rows, "...."], bend, [(1, 3), *bend[1:]], WrongTurn(0.1)))


def test_it_agrees_with_taking_agents_away_one_by_one():
    found = 0
    for seed in range(150):
        instance = InstanceSampler(random_map(5, 5, 0.2, seed=seed), 6, WrongTurn(0.1))(seed)
        starts, goals = instance.start_indices.tolist(), instance.goal_indices.tolist()
        stuck, away = permanently_stuck(instance.graph, starts), {s for s, g in zip(starts, goals) if s != g}
        assert stuck & away <= deadlocked(instance) <= stuck
        found += bool(stuck)
    assert 20 < found < 130


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("delays", [[], [Delay(0.3, extra=(1, 2))]], ids=["turns", "both"])
def test_no_scores_lead_a_shielded_team_into_a_deadlock(delays, on_goal):
    rng, moves = np.random.default_rng(0), 0
    shielded = Shielded(BatchPolicy(lambda seen: rng.random(seen["action_mask"].shape), observation="dict"))
    for seed in range(25):
        instance = InstanceSampler(random_map(7, 7, 0.2, seed=seed), 6, [WrongTurn(0.2), *delays])(seed)
        if permanently_stuck(instance.graph, instance.start_indices.tolist()):
            continue
        shielded.plan(instance, on_goal)
        env = parallel_env(instance, max_cycles=60, on_goal=on_goal)
        obs, _ = env.reset(seed=seed)
        while env.agents:
            actions = shielded.act(obs)
            obs, *_, infos = env.step(actions)
            moves += np.count_nonzero(list(actions.values()))
            standing = {
                own["vertex"].item(): own for name, own in obs.items() if not infos[name]["in_transit"]
            }
            stuck = permanently_stuck(instance.graph, standing)
            assert not any(standing[vertex]["goal_offset"].any() for vertex in stuck)
    assert moves > 1000
