"""`make clients` holds these observations to POGEMA's own."""

import numpy as np
import pytest

from evaluation import compare
from ndmapf_env import Delay, InputError, Instance, parallel_env
from planners import PogemaAgent
from tests.support import play, random_graph

INSTANCE = Instance.on_grid([".@..", "...."], [(0, 0), (1, 1)], [(0, 3), (1, 0)], Delay(1.0))


class Greedy:
    """It goes to its target's column, and then to its row. It scribbles on what it is shown."""

    def __init__(self):
        self.shown = []
        self.resets = 0

    def reset_states(self):
        self.resets += 1

    def act(self, observations):
        self.shown.append([{key: np.copy(value) for key, value in own.items()} for own in observations])
        actions = []
        for own in observations:
            assert all(type(number) is int for number in own["xy"] + own["target_xy"])
            down, right = np.subtract(own["target_xy"], own["xy"])
            actions.append(4 if right > 0 else 3 if right < 0 else 2 if down > 0 else int(down < 0))
            own["obstacles"][:] = own["agents"][:] = 7
        return np.array(actions)


def test_it_is_shown_a_ring_of_wall_and_an_agent_in_transit_where_it_left():
    inner = Greedy()
    agent = PogemaAgent(inner, "MAPF", radius=2)
    agent.plan(INSTANCE)
    play(agent, INSTANCE, max_cycles=3, view_radius=1)
    first, in_transit, landed = inner.shown
    walls = [[0, 0, 0, 0, 0], [0, 1, 1, 1, 1], [0, 1, 0, 1, 0], [0, 1, 0, 0, 0], [0, 1, 1, 1, 1]]
    assert first[0]["obstacles"].tolist() == in_transit[0]["obstacles"].tolist() == walls
    assert np.argwhere(in_transit[0]["agents"]).tolist() == [[2, 2], [3, 3]]
    assert [own[1]["xy"].tolist() for own in (in_transit, landed)] == [[0, 0], [0, -1]]
    assert (landed[1]["global_xy"].tolist(), landed[0]["global_target_xy"].tolist()) == ([3, 2], [2, 5])
    assert first[0]["global_obstacles"].shape == (6, 8)
    assert agent.track == "team"


def test_the_default_type_marks_the_target_at_the_edge_of_the_view():
    class Looking:
        def act(self, observations):
            self.first = observations[0]
            return [0, 0]

    agent = PogemaAgent(Looking(), "default", radius=1)
    agent.plan(INSTANCE)
    agent.act(parallel_env(INSTANCE).reset(seed=0)[0])
    assert agent.agent.first.shape == (3, 3, 3)
    assert np.argwhere(agent.agent.first[2]).tolist() == [[1, 2]]
    assert agent.track == "local"


def test_it_follows_lifelong_goals_and_is_reset_once_an_episode_even_in_a_bare_loop():
    instance = Instance.on_grid(["...."], [(0, 0)], [(0, 2)], next_goals=[[(0, 0)]])
    agent = PogemaAgent(Greedy())
    agent.plan(instance)
    agent.reset()
    assert [play(agent, instance, on_goal="next", max_cycles=8)["throughput"] for _ in "ab"] == [0.5, 0.5]
    assert agent.agent.resets == 2


def test_it_is_named_in_text_also_under_a_shield():
    name = f"{__file__}:Greedy:pogema=POMAPF:pogema_radius=2"
    lanes = Instance.on_grid(["...", "..."], [(0, 0), (1, 2)], [(0, 2), (1, 0)], Delay(0.5))
    results = compare({"alone": name, "shielded": f"{name}:shield=true"}, [lanes], 3, progress=False)
    assert results.episodes["success"].all()
    assert results.jobs["track"].tolist() == ["local", "team"]
    with pytest.raises(InputError, match="Unknown observation type"):
        compare({"mine": name.replace("POMAPF", "POMAP")}, [lanes])


@pytest.mark.parametrize("answer", [[0], [0, 5], {0: 0, 1: 0}, None, [[0, 1], [0, 1]]])
def test_bad_actions_and_bad_places_are_refused(answer):
    agent = PogemaAgent(type("Odd", (), {"act": lambda self, observations: answer})())
    with pytest.raises(InputError, match="call plan"):
        play(agent, INSTANCE)
    with pytest.raises(InputError, match="grids alone"):
        agent.plan(random_graph(0))
    agent.plan(INSTANCE)
    with pytest.raises(InputError, match="list of 2 actions"):
        play(agent, INSTANCE)
