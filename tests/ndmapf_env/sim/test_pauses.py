"""`Pause`, against a slow simulator that is written from the manual and reads no outcome table."""

import random
from collections import Counter
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause, WrongTurn, draws, parallel_env
from ndmapf_env.generators import empty_map, random_map
from ndmapf_env.model.costs import quick_cost_to_go
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.observation import COST_TO_GO, RISKY
from tests.support import value_iteration

WAIT, UP, DOWN, LEFT, RIGHT = range(5)
STEPS = {UP: (-1, 0), DOWN: (1, 0), LEFT: (0, -1), RIGHT: (0, 1)}
SIDES = {UP: (LEFT, RIGHT), DOWN: (RIGHT, LEFT), LEFT: (DOWN, UP), RIGHT: (UP, DOWN)}


def slow_outcomes(free, marked, cell, action, delay, turn):
    """For Pause(0.3, marked, (1, 3)), the probability of each (cell, duration), in the order of the draw."""

    def beside(way):
        other = cell[0] + STEPS[way][0], cell[1] + STEPS[way][1]
        return other if other in free else cell

    if action == WAIT or beside(action) == cell:
        return {(cell, 1): 1.0}
    pause = 0.3 if cell in marked else 0.0
    found = Counter({(cell, steps): pause / 3 for steps in (1, 2, 3)}) if pause else Counter()
    for way, heading in zip((action, *SIDES[action]), (1 - 2 * turn, turn, turn)):
        for duration, share in ((1, 1 - delay), (2, delay)):
            if heading * share:
                found[beside(way), duration] += (1 - pause) * heading * share
    return found


@pytest.mark.parametrize(("delay", "turn"), [(0, 0), (0.4, 0), (0.4, 0.1)])
def test_episodes_equal_those_of_the_slow_simulator(delay, turn):
    rng, collisions = random.Random(0), 0
    for seed in range(15):
        rows = random_map(4, 4, 0.15, seed=seed)
        free = {(row, col) for row in range(4) for col in range(4) if rows[row][col] == "."}
        marked = rng.sample(sorted(free), 9)
        instance = InstanceSampler(rows, 4, [Delay(delay), Pause(0.3, marked, (1, 3)), WrongTurn(turn)])(seed)
        env = parallel_env(instance, max_cycles=25, stop_at_goals=False)
        env.reset(seed=seed)
        cells, moves = list(instance.starts), [None] * 4
        uniforms = [iter(draws.uniforms(seed, agent, 25)) for agent in range(4)]
        while env.agents:
            actions, held = [rng.randrange(5) for _ in cells], []
            for agent, cell in enumerate(cells):
                if moves[agent] is None:
                    outcomes = slow_outcomes(free, marked, cell, actions[agent], delay, turn)
                    draw = next(uniforms[agent]) if len(outcomes) > 1 else 0
                    moves[agent] = list(outcomes)[np.cumsum(list(outcomes.values())).searchsorted(draw)]
                target, left = moves[agent]
                edge = {cell} if target == cell else {frozenset([cell, target])}
                held.append(edge | {target} if left == 1 else edge)
                cells[agent], moves[agent] = (target, None) if left == 1 else (cell, (target, left - 1))
            obs, *_, infos = env.step(dict(zip(env.agents, actions)))
            met = {
                agent for pair in combinations(range(4), 2) if held[pair[0]] & held[pair[1]] for agent in pair
            }
            assert [instance.graph.names[own["vertex"][0]] for own in obs.values()] == cells
            assert [info["in_transit"] for info in infos.values()] == [move is not None for move in moves]
            assert {agent for agent, info in enumerate(infos.values()) if info["collided"]} == met
            collisions += len(met)
    assert collisions > 50


@pytest.mark.parametrize(("mode", "key"), [("count", "collided"), ("block", "blocked")])
def test_following_closely_runs_into_an_agent_whose_move_fails(mode, key):
    dynamics = Pause(1 - 1e-6, [(0, 1)], steps=3)
    env = parallel_env(
        Instance.on_grid(["..."], [(0, 0), (0, 1)], [(0, 1), (0, 2)], dynamics), on_collision=mode
    )
    env.reset(seed=0)
    assert env.step({"agent_0": RIGHT, "agent_1": RIGHT})[4]["agent_0"][key]


def test_the_cost_alone_and_the_view_count_the_retries():
    instance = Instance.on_grid(["...."], [(0, 0)], [(0, 3)], Pause(0.2, steps=4))
    view = parallel_env(instance, view_radius=2).reset(seed=0)[0]["agent_0"]["view"]
    # A move fails 0.25 times on average, for 4 steps, and then takes one.
    assert instance.costs_alone() == pytest.approx([3 * 2])
    assert view[COST_TO_GO, 2, 3] == pytest.approx(-2 / 4)
    assert view[RISKY, 2, 2] == 1
    assert instance.graph.time_deviation[0, RIGHT] == pytest.approx(4 * 0.2**0.5 / 0.8)


@pytest.mark.parametrize(
    ("dynamics", "turns", "fails"),
    [(Delay(0.2), False, False), (Pause(0.2), False, True), (WrongTurn(0.1), True, True)],
)
def test_a_graph_says_whether_moves_can_turn_and_whether_they_can_fail(dynamics, turns, fails):
    graph = Grid(empty_map(3, 3), dynamics)
    assert (graph.has_wrong_turns, graph.moves_can_fail) == (turns, fails)


def test_on_a_graph_a_delay_adds_to_the_edge_and_a_pause_comes_first(tmp_path):
    dynamics = [Delay(0.5, ["b"], "touching", extra=2), Pause(0.2, ["a"], steps=7)]
    instance = Instance.on_graph([("a", "b", 3), ("b", "c"), ("c", "a")], ["a"], ["c"], dynamics)
    assert instance.graph.outcomes_of(0, 1) == [(0.2, 0, 7), (0.4, 1, 3), (0.4, 1, 5)]
    assert instance.graph.outcomes_of(2, 1) == [(1.0, 0, 1)]
    instance.save(tmp_path / "ring.json")
    loaded = Instance.load(tmp_path / "ring.json")
    assert loaded.fingerprint == instance.fingerprint
    assert loaded.graph.dynamics == tuple(dynamics)


RING = [(at, (at + 1) % 5) for at in range(5)]


@pytest.mark.parametrize("world", [RING, nx.DiGraph(RING), dict.fromkeys(RING, 1), lambda seed: RING])
def test_the_sampler_takes_a_graph(world):
    instance = InstanceSampler(world, 2, Pause(0.5, [3]))(0)
    assert instance.graph.risky.tolist() == [False, False, False, True, False]


@pytest.mark.parametrize("steps", [1, 4, (10, 20), {2: 0.25, 9: 0.75}], ids=str)
def test_a_pause_survives_a_file(steps, tmp_path):
    pause = Pause(0.1, [(0, 1)], steps)
    Instance.on_grid(["..."], [(0, 0)], [(0, 2)], pause).save(tmp_path / "row.json")
    assert Instance.load(tmp_path / "row.json").graph.dynamics == (pause,)


def test_a_picture_tells_a_pause_from_a_wrong_turn():
    env = parallel_env(
        Instance.on_grid([".."], [(0, 0)], [(0, 1)], Pause(1 - 1e-6, steps=3)), render_mode="ansi"
    )
    env.reset(seed=0)
    env.step({"agent_0": RIGHT})
    assert env.render().endswith("agent_0: (0, 0), paused, goal (0, 1)")


def on_a_row(dynamics):
    return Instance.on_grid(["..."], [(0, 0)], [(0, 2)], dynamics)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Pause(1.5), "Pause probability p"),
        (lambda: Pause(float("nan")), "Pause probability p"),
        (lambda: Pause(0.1, steps=0), "Pause steps"),
        (lambda: Pause(0.1, steps=(20, 10)), "wrong way round"),
        (lambda: Pause(0.1, steps={1: 0.5}), "Pause steps sum to 0.5"),
        (lambda: Pause(0.1, cells=(0, 1)), "cells must be a list"),
        (lambda: on_a_row(Pause(0.1, ["a"])), "not a cell"),
        (lambda: on_a_row(Pause(0.1, [(4, 4)])), "off the map"),
        (lambda: on_a_row([Pause(0.1), Pause(0.2)]), "Two Pause dynamics"),
        (lambda: on_a_row(Pause(1)), "unreachable"),
        (lambda: on_a_row(Pause((0, 0.5))), "only `actual`"),
        (lambda: Instance.on_graph(RING, [0], [1], Pause(0.1, [9])), "9 is not a vertex"),
        (lambda: Instance.on_graph(RING, [0], [1], WrongTurn(0.1)), "needs a grid"),
        (lambda: Instance.on_graph([(0, 1, 9000)], [0], [1], Delay(0.1, extra=9000)), "longest duration"),
        (lambda: Grid(empty_map(500, 500), Pause(0.1, steps=(1, 9000))), "number of outcomes"),
    ],
)
def test_a_bad_value_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_expected_costs_equal_plain_value_iteration():
    marked = [(row, col) for row in range(5) for col in (1, 2)]
    for dynamics in ([], [Delay(0.3, extra=2)], [WrongTurn(0.1)]):
        graph = Grid(random_map(5, 5, 0.15), [Pause(0.4, marked, (1, 4)), *dynamics])
        goal = int(graph.largest_region[0])
        found = quick_cost_to_go(graph, goal).value[graph.largest_region]
        assert found == pytest.approx(np.array(value_iteration(graph, goal))[graph.largest_region])
