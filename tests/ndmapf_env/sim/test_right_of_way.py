"""The mask "right_of_way": nothing collides, it reads the view alone, and nobody is shut out."""

import copy
import random

import gymnasium
import numpy as np
import pettingzoo
import pytest

from ndmapf_env import BatchedEnv, Delay, Instance, WrongTurn, aec_env, parallel_env
from ndmapf_env.generators import empty_map
from ndmapf_env.sim.observation import COST_TO_GO
from tests.support import UNCERTAINTIES, crowded_grid, random_graph

RULE = {"mask": "right_of_way"}
WAIT, UP, DOWN, LEFT, RIGHT = range(5)


def restless(masks, rng):
    """A random allowed action, and a move wherever there is one."""
    return (rng.random(masks.shape) * masks * [0.3, 1, 1, 1, 1]).argmax(axis=-1)


def masks_at(instance, time=0, **options):
    env = parallel_env(instance, stop_at_goals=False, **RULE, **options)
    obs, _ = env.reset(seed=0)
    for _ in range(time):
        obs = env.step(dict.fromkeys(obs, WAIT))[0]
    return [np.flatnonzero(own["action_mask"]).tolist() for own in obs.values()]


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_random_play_never_collides(uncertainty, on_goal):
    moves = 0
    for seed in range(12):
        options = {"on_goal": on_goal, "view_radius": 2 + seed % 4, "threads": 1 + seed % 2, "max_cycles": 40}
        batch = BatchedEnv(crowded_grid(seed, uncertainty), 8, **options, **RULE)
        rng = np.random.default_rng(seed)
        _, infos = batch.reset(seed=seed)
        for _ in range(100):
            actions = restless(infos["action_mask"], rng)
            *_, infos = batch.step(actions)
            assert not infos["collided"].any()
            moves += np.count_nonzero(actions)
    assert moves > 5000


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_no_outcomes_of_any_allowed_moves_can_meet(uncertainty):
    """Stronger than play: it holds every outcome of every allowed move against all that others can do."""
    for seed in range(8):
        instance, rng = crowded_grid(seed, uncertainty), np.random.default_rng(seed)
        env = parallel_env(instance, stop_at_goals=False, **RULE)
        obs, infos = env.reset(seed=seed)
        begun = dict.fromkeys(obs, WAIT)
        for _ in range(40):
            landings = []
            for name, own in obs.items():
                possible = [begun[name]] if infos[name]["in_transit"] else np.flatnonzero(own["action_mask"])
                outcomes = [instance.graph.outcomes_of(own["vertex"].item(), action) for action in possible]
                landings += {target for move in outcomes for _, target, _ in move}
            assert len(set(landings)) == len(landings)
            actions = {name: int(restless(own["action_mask"], rng)) for name, own in obs.items()}
            begun |= {name: actions[name] for name in obs if not infos[name]["in_transit"]}
            obs, *_, infos = env.step(actions)


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_a_mask_depends_on_the_middle_of_the_view_the_clock_and_the_map_alone(uncertainty):
    """Many histories, with hidden draws and other agents further out, lead to the same few views."""
    known, repeats = {}, 0
    graph = crowded_grid(1, uncertainty).graph
    for seed in range(6):
        ends = [random.Random(2 * seed + end).sample(graph.names, 5) for end in range(2)]
        instance = Instance.on_grid(graph.obstacles, *ends, graph.dynamics)
        batch = BatchedEnv(instance, 40, max_cycles=6, view_radius=2 + seed % 3, **RULE)
        obs, _ = batch.reset(seed=seed)
        rng, centre = np.random.default_rng(seed), 2 + seed % 3
        for _ in range(30):
            middles = obs["view"][:, :, :COST_TO_GO, centre - 2 : centre + 3, centre - 2 : centre + 3]
            for at in zip(*np.nonzero(obs["view"][:, :, 2, centre, centre] == 0)):  # It surely stands.
                key = middles[at].tobytes(), obs["vertex"][at].item(), obs["time"][at].item()
                repeats += key in known
                assert (
                    known.setdefault(key, obs["action_mask"][at].tolist()) == obs["action_mask"][at].tolist()
                )
            obs = batch.step(restless(obs["action_mask"], rng))[0]
    assert repeats > 1000


@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_nobody_is_shut_out_of_a_free_cell_for_more_than_sixteen_steps(uncertainty):
    for seed in range(10):
        instance = crowded_grid(seed, uncertainty, home=0.3)
        env = parallel_env(instance, stop_at_goals=False, **RULE)
        obs, _ = env.reset(seed=0)
        history = []
        for _ in range(40):
            history.append([own["action_mask"] for own in obs.values()])
            obs = env.step(dict.fromkeys(obs, WAIT))[0]
        starts = instance.start_indices.tolist()
        for agent, start in enumerate(starts):
            for action in range(1, 5):
                landings = {target for _, target, _ in instance.graph.outcomes_of(start, action)}
                aim = instance.graph.outcomes.intended[start, action]
                is_free = aim >= 0 and not (landings - {start}) & set(starts)
                allowed = np.array(history)[:, agent, action]
                assert all(allowed[begin : begin + 16].any() == is_free for begin in range(24))


def test_the_one_that_heads_for_a_cell_goes_before_one_that_leads_away_or_is_at_its_goal():
    queue = Instance.on_grid(["." * 7], [(0, 0), (0, 2), (0, 4)], [(0, 5), (0, 6), (0, 4)])
    for time in range(3):
        assert masks_at(queue, time) == [[WAIT, RIGHT], [WAIT, RIGHT], [WAIT, RIGHT]]


def test_the_one_with_no_other_way_goes_before_one_that_has_a_choice():
    crossing = Instance.on_grid(empty_map(4, 4), [(1, 0), (0, 1)], [(1, 3), (3, 3)])
    for time in range(3):
        straight, diagonal = masks_at(crossing, time)
        assert RIGHT in straight
        assert DOWN not in diagonal
        assert RIGHT in diagonal


def test_a_lone_agent_is_never_held_up():
    alone = Instance.on_grid(empty_map(3, 3), [(1, 1)], [(0, 0)], [Delay(0.5), WrongTurn(0.1)])
    assert all(masks_at(alone, time) == [[WAIT, UP, DOWN, LEFT, RIGHT]] for time in range(5))


def test_only_the_mask_differs_and_a_forbidden_move_is_a_wait():
    instance, rng = crowded_grid(0, "both"), np.random.default_rng(0)
    usual, ruled = parallel_env(instance, max_cycles=20), parallel_env(instance, max_cycles=20, **RULE)
    steps = usual.reset(seed=1), ruled.reset(seed=1)
    while usual.agents:
        actions = dict(zip(usual.agents, rng.integers(5, size=instance.num_agents).tolist()))
        allowed = {
            name: action * int(steps[1][0][name]["action_mask"][action]) for name, action in actions.items()
        }
        for own in steps[1][0].values():
            own["action_mask"][:] = 1  # The env does not rely on the array that it gave away.
        steps = usual.step(allowed), ruled.step(actions)
        assert steps[0][1:] == steps[1][1:]
        for wide, narrow in zip(steps[0][0].values(), steps[1][0].values()):
            assert np.array_equal(wide["view"], narrow["view"])
            assert (narrow["action_mask"] <= wide["action_mask"]).all()
    assert steps[1][-1]["agent_0"]["result"]["collisions"] == 0


def test_every_form_has_the_same_masks():
    instance = crowded_grid(0, "delays")
    obs, _ = (env := parallel_env(instance, **RULE)).reset(seed=0)
    wanted = np.array([own["action_mask"] for own in obs.values()])
    assert wanted.sum() < sum(own["action_mask"].sum() for own in parallel_env(instance).reset()[0].values())
    given = {"instance": instance, **RULE}
    flat, infos = pettingzoo.make("parallel", "ndmapf/tiny-v1", **given).reset()
    masked, _ = parallel_env(instance, observation="masked", **RULE).reset()
    (turns := aec_env(instance, **RULE)).reset()
    (team := gymnasium.make("ndmapf/tiny-team-v1", **given)).reset()
    (solo := gymnasium.make("ndmapf/tiny-solo-v1", learner=1, **given)).reset()
    found = [
        [own[-5:] for own in flat.values()],
        [info["action_mask"] for info in infos.values()],
        [own["action_mask"] for own in masked.values()],
        [turns.observe(name)["action_mask"] for name in turns.agents],
        team.unwrapped.action_masks().reshape(-1, 5),
        BatchedEnv(instance, 2, observation="image", **RULE).reset()[1]["action_mask"][1],
        [own["action_mask"] for own in copy.deepcopy(env).reset()[0].values()],
    ]
    assert all(np.array_equal(masks, wanted) for masks in found)
    assert np.array_equal(solo.unwrapped.action_masks(), wanted[1])


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (random_graph(0), RULE, "needs a grid"),
        ("tiny", RULE | {"view_radius": 1}, "view_radius of at least 2"),
        ("tiny", {"mask": "right-of-way"}, "right_of_way"),
    ],
)
def test_what_it_cannot_decide_is_refused(source, options, cause):
    with pytest.raises(ValueError, match=cause):
        parallel_env(source, **options)
