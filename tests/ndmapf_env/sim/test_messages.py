"""The handshake and the neighbours, against slow references."""

import numpy as np
import pytest

from ndmapf_env import (
    BatchedEnv,
    Delay,
    InputError,
    Instance,
    InstanceSampler,
    Pause,
    WrongTurn,
    parallel_env,
)
from ndmapf_env.generators import random_map
from tests.support import random_graph

DYNAMICS = {
    "none": None,
    "delays": Delay(0.3, extra=(1, 3)),
    "pauses": Pause(0.3, cells=[(row, col) for row in range(3) for col in range(6)], steps=(1, 3)),
    "turns": [WrongTurn(0.1, cells=[(row, col) for row in range(6) for col in range(3)]), Delay(0.3)],
}
RIGHT = 4


def granted_slowly(graph, vertices, under_way, announced, time):
    """`under_way` has the action of each agent in transit."""

    def landings(agent, action):
        return {target for _, target, _ in graph.outcomes_of(vertices[agent], action)}

    def priority(agent):
        row, col = graph.names[vertices[agent]]
        return (row % 2 + 2 * ((row + col) // 2 % 2)) ^ [0, 3, 1, 2][time % 4]

    claimed = set().union(*(landings(agent, action) for agent, action in under_way.items()))
    held = {vertex for agent, vertex in enumerate(vertices) if agent not in under_way}
    wishes = {agent: landings(agent, action) - {vertices[agent]} for agent, action in announced.items()}
    granted = set()
    for _ in range(4):
        rivals = [
            agent
            for agent, own in wishes.items()
            if own and agent not in granted and not own & (claimed | held)
        ]
        for agent in rivals:
            if all(priority(other) <= priority(agent) for other in rivals if wishes[other] & wishes[agent]):
                granted.add(agent)
                claimed |= wishes[agent]
                held -= {vertices[agent]} - landings(agent, announced[agent])
    return granted


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("dynamics", DYNAMICS.values(), ids=DYNAMICS)
def test_the_env_grants_what_the_rules_say_and_nothing_collides(dynamics, on_goal):
    rng, followed = np.random.default_rng(0), 0
    for seed in range(6):
        instance = InstanceSampler(random_map(6, 6, 0.1, seed=seed), 6 + 3 * seed, dynamics)(seed)
        env = parallel_env(instance, mask="handshake", on_goal=on_goal, max_cycles=40)
        obs, infos = env.reset(seed=seed)
        while env.agents:
            vertices = [own["vertex"].item() for own in obs.values()]
            actions = rng.choice(5, len(obs), p=[0.1, 0.1, 0.1, 0.2, 0.5]).tolist()
            under_way = {agent: env.latest_actions()[agent] for agent in np.flatnonzero(env.in_transit())}
            moves = {
                agent: action for agent, action in enumerate(actions) if action and agent not in under_way
            }
            moves = {
                agent: action
                for agent, action in moves.items()
                if obs[f"agent_{agent}"]["action_mask"][action]
            }
            granted = granted_slowly(
                instance.graph, vertices, under_way, moves, obs["agent_0"]["time"].item()
            )
            obs, *_, infos = env.step(dict(zip(obs, actions)))
            assert {agent for agent in moves if env.latest_actions()[agent]} == granted
            assert {
                agent for agent, info in enumerate(infos.values()) if info["blocked"]
            } == moves.keys() - granted
            followed += sum(
                instance.graph.outcomes.intended[vertices[one], moves[one]] in vertices for one in granted
            )
        assert infos["agent_0"]["result"]["collisions"] == 0
    assert followed


@pytest.mark.parametrize(("dynamics", "moving"), [(Delay(0.5), 4), (Pause(0.5), 1)])
def test_three_follow_the_first_unless_its_move_can_fail(dynamics, moving):
    queue = Instance.on_grid(
        ["." * 12], [(0, col) for col in range(6)], [(0, col) for col in range(6, 12)], dynamics
    )
    env = BatchedEnv(queue, 2, mask="handshake")
    env.reset(seed=0)
    assert (
        env.step(np.full((2, 6), RIGHT))[4]["blocked"].tolist()
        == [[True] * (6 - moving) + [False] * moving] * 2
    )


@pytest.mark.parametrize(("k", "radius"), [(1, 1), (4, 2), (12, 5), (30, 64)])
def test_neighbours_are_the_nearest_in_view(k, radius):
    sampler = InstanceSampler(lambda seed: random_map(9, 7, 0.1, seed=seed), (3, 20), Delay(0.4))
    options = {"neighbours": k, "view_radius": radius, "max_cycles": 5}
    batch, env, rng = (
        BatchedEnv(sampler, 2, **options),
        parallel_env(sampler, **options),
        np.random.default_rng(0),
    )
    arrays, infos = batch.reset(seed=0)[1], env.reset(seed=0)[1]
    for _ in range(15):
        cells = np.array([info["vertex"] for info in infos.values()])
        for agent, info in enumerate(infos.values()):
            offsets = (cells - cells[agent]).tolist()
            near = sorted(
                (abs(y) + abs(x), y, x, other) for other, (y, x) in enumerate(offsets) if other != agent
            )
            near = [one for one in near if max(map(abs, one[1:3])) <= radius] + [(0, 0, 0, -1)] * k
            assert info["neighbours"].tolist() == [one[3] for one in near[:k]]
            assert info["neighbour_offsets"].tolist() == [list(one[1:3]) for one in near[:k]]
            assert all(
                np.array_equal(arrays[key][0, agent], info[key])
                for key in ("neighbours", "neighbour_offsets")
            )
        assert (arrays["neighbours"][0, len(infos) :] == -1).all()
        actions = rng.integers(5, size=(2, 20))
        arrays, infos = batch.step(actions)[4], env.step(dict(zip(env.agents, actions[0].tolist())))[4]
        infos = infos if env.agents else env.reset()[1]


@pytest.mark.parametrize(
    ("source", "options", "fault"),
    [
        ("tiny", {"neighbours": 0}, "neighbours"),
        ("tiny", {"neighbours": 2.5}, "neighbours"),
        ("tiny", {"mask": "handshake", "view_radius": 1}, "view_radius of at least 2"),
        (random_graph(0), {"neighbours": 2}, "needs a grid"),
        (random_graph(0), {"mask": "handshake"}, "needs a grid"),
    ],
)
def test_mistakes_are_named(source, options, fault):
    with pytest.raises(InputError, match=fault):
        parallel_env(source, **options)
