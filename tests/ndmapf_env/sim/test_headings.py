import json
import pickle
import random
from itertools import combinations

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test

from ndmapf_env import (
    BatchedEnv,
    Delay,
    InputError,
    Instance,
    InstanceSampler,
    Pause,
    SoloEnv,
    WrongTurn,
    parallel_env,
    preset,
)
from ndmapf_env.generators import empty_map, random_map
from ndmapf_env.sim.forms import from_flat
from tests.support import crowded_grid, turning, value_iteration

WAIT, UP, DOWN, LEFT, RIGHT = range(5)
NAMES = [None, "up", "down", "left", "right"]
STEPS = {UP: (-1, 0), DOWN: (1, 0), LEFT: (0, -1), RIGHT: (0, 1)}
CLOCKWISE = [UP, RIGHT, DOWN, LEFT]
ALL_KINDS = [Delay(0.3, extra=(1, 2)), Pause(0.2, steps=(1, 3)), WrongTurn(0.1)]


def turned(heading, action):
    at = CLOCKWISE.index(heading)
    return action if action == CLOCKWISE[at - 1] else CLOCKWISE[(at + 1) % 4]


def played(instance, actions, **options):
    env = parallel_env(instance, **options)
    env.reset(seed=0)
    return [env.step({"agent_0": action}) for action in actions]


def test_a_reversal_in_a_corridor_turns_right_twice_and_then_moves():
    instance = Instance.on_grid(["..."], [(0, 1)], [(0, 0)], headings=["right"])
    steps = played(instance, [UP, LEFT, LEFT, LEFT])  # Up is a wall, so it is a wait.
    assert [step[0]["agent_0"]["heading"].item() for step in steps] == [RIGHT, DOWN, LEFT, LEFT]
    assert [step[4]["agent_0"]["vertex"] for step in steps] == [(0, 1)] * 3 + [(0, 0)]
    assert instance.costs_alone().tolist() == [3]


def test_turning_on_the_goal_is_free():
    instance = Instance.on_grid([".."], [(0, 0)], [(0, 1)], headings=["right"])
    steps = played(instance, [RIGHT, LEFT, LEFT], stop_at_goals=False, max_cycles=3)
    assert [step[1]["agent_0"] for step in steps] == [-1, 0, 0]


def test_shaping_rewards_a_turn_towards_the_goal():
    instance = Instance.on_grid(["..."], [(0, 1)], [(0, 0)], headings=["right"])
    assert [step[1]["agent_0"] for step in played(instance, [LEFT] * 3, shaping=1)] == [0, 0, 0]


@pytest.mark.parametrize("on_collision", ["count", "block"])
@pytest.mark.parametrize("seed", range(6))
def test_an_episode_is_one_without_headings_in_which_each_turn_is_a_wait(seed, on_collision):
    rng = random.Random(seed)
    plain = InstanceSampler(
        random_map(5, 5, 0.15, seed=seed), 6, ALL_KINDS, actual=[None, ALL_KINDS[1:]][seed % 2]
    )(seed)
    instance = turning(plain, seed)
    options = {"on_collision": on_collision, "max_cycles": 150, "view_radius": 2}
    env, reference = parallel_env(instance, **options), parallel_env(plain, **options)
    (obs, _), (seen, before) = env.reset(seed=seed), reference.reset(seed=seed)
    headings = {name: NAMES.index(heading) for name, heading in zip(obs, instance.headings)}
    while env.agents:
        actions = {name: rng.choice([rng.randrange(5), headings[name]]) for name in obs}
        moves = dict(actions)
        for name, action in actions.items():
            if action not in (WAIT, headings[name]) and seen[name]["action_mask"][action]:
                headings[name], moves[name] = turned(headings[name], action), WAIT
        obs, *ours, infos = env.step(actions)
        seen, *theirs, after = reference.step(moves)
        for name in obs:
            step = tuple(np.subtract(after[name]["vertex"], before[name]["vertex"]))
            headings[name] = next((way for way in STEPS if STEPS[way] == step), headings[name])
            assert obs[name]["heading"].item() == headings[name]
            assert all(np.array_equal(obs[name][key][:6], seen[name][key]) for key in seen[name])
        assert (ours, infos) == (theirs, after)
        before = after


def test_the_last_channel_shows_the_headings_in_view():
    instance = Instance.on_grid(["...", "..."], [(0, 0), (1, 1)], [(0, 2), (1, 2)], headings=["up", "left"])
    obs, _ = parallel_env(instance, view_radius=1).reset(seed=0)
    assert obs["agent_0"]["view"][6].tolist() == [[0, 0, 0], [0, 0.25, 0], [0, 0, 0.75]]


@pytest.mark.parametrize("dynamics", [[], ALL_KINDS[:1], ALL_KINDS[1:2], ALL_KINDS])
def test_the_cost_alone_includes_the_turns(dynamics):
    instance = InstanceSampler(random_map(4, 4, 0.2), 3, dynamics, headings="random")(0)
    trips = zip(instance.start_states, instance.goal_indices)
    slow = [value_iteration(instance.graph, goal, 150)[start] for start, goal in trips]
    assert instance.costs_alone() == pytest.approx(slow)


@pytest.mark.parametrize("form", ["flat", "bytes"])
@pytest.mark.parametrize("radius", [1, 5])
def test_the_batched_env_and_the_flat_forms_agree_with_the_parallel_env(form, radius):
    source, rng = preset("tiny-lifelong-headings"), np.random.default_rng(0)
    batch = BatchedEnv(source, 2, observation=form, view_radius=radius)
    env = parallel_env(source, view_radius=radius, state="world")
    batch.reset(seed=3), env.reset(seed=4)
    for step in range(40):
        actions = rng.integers(5, size=(2, 4))
        rows, obs = batch.step(actions)[0][1], env.step(dict(zip(env.agents, actions[1])))[0]
        for key, found in from_flat(rows).items():
            assert found == pytest.approx(np.array([own[key] for own in obs.values()]), abs=0.005)
        assert np.array_equal(batch.state()[1], env.state())
        env = pickle.loads(pickle.dumps(env)) if step == 20 else env


@pytest.mark.parametrize("state", ["agents", "world"])
def test_the_state_has_each_heading(state):
    envs = [
        parallel_env(Instance.on_grid([".."], [(0, 0)], [(0, 1)], headings=[way]), state=state)
        for way in NAMES[1:]
    ]
    for env in envs:
        env.reset(seed=0)
        assert env.state_space.contains(env.state())
    assert len({env.state().tobytes() for env in envs}) == 4


def test_the_ids_pass_the_libraries_checks():
    parallel_api_test(parallel_env("tiny-headings"), 100)
    for form in ("team-v1", "solo-v1"):
        check_env(gymnasium.make(f"ndmapf/tiny-headings-{form}").unwrapped, skip_render_check=True)
    assert "heading" in SoloEnv("tiny-headings").observation_space.spaces


@pytest.mark.parametrize("mask", ["right_of_way", "handshake"])
@pytest.mark.parametrize("uncertainty", ["none", "stalls", "both", "patches"])
def test_the_masks_prevent_every_collision_and_no_turn(mask, uncertainty):
    rng = np.random.default_rng(0)
    for seed in range(4):
        env = BatchedEnv(turning(crowded_grid(seed, uncertainty), seed), 16, mask=mask, max_cycles=61)
        obs, infos = env.reset(seed=0)
        exists = env.instances[0].graph.outcomes.intended >= 0
        moves = 0
        for _ in range(60):
            heading, vertex = obs["heading"][..., 0], obs["vertex"][..., 0]
            actions = np.where(rng.random(heading.shape) < 0.6, heading, rng.integers(5, size=heading.shape))
            turns = (actions != WAIT) & (actions != heading) & exists[vertex, actions] & ~infos["in_transit"]
            obs, *_, infos = env.step(actions)
            assert not infos["collided"].any()
            assert (obs["heading"][..., 0] != heading)[turns].all()
            moves += (obs["vertex"][..., 0] != vertex).sum()
        assert moves > 100


def test_an_agent_that_faces_away_takes_nobody_s_right_of_way():
    instance = Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)], headings=["right", "up"])
    env = parallel_env(instance, mask="right_of_way")
    env.reset(seed=0)
    assert all(
        env.step(dict.fromkeys(env.agents, WAIT))[0]["agent_0"]["action_mask"][RIGHT] for _ in range(8)
    )


@pytest.mark.parametrize("actual", [None, []])
def test_a_lifelong_agent_that_is_alone_covers_all_of_its_time(actual):
    from evaluation import compare

    model = [] if actual is None else Delay(0.5)
    instance = Instance.on_grid(["...."], [(0, 1)], [(0, 3)], model, headings=["left"], actual=actual)
    results = compare({"m": "lacam"}, [instance], 3, on_goal="next", max_cycles=50, progress=False)
    assert results.episodes["score"].max() <= 1
    assert results.episodes["score"].min() > 0.6


@pytest.mark.parametrize(
    ("headings", "message"),
    [
        (["up", "north"], "Agent 1: Unknown heading 'north'"),
        (["up", 1], "Unknown heading 1"),
        (["up"], "2 agents but 1 headings"),
        ("up", "must be a list"),
    ],
)
def test_bad_headings_are_refused(headings, message):
    with pytest.raises(InputError, match=message):
        Instance.on_grid(["..."], [(0, 0), (0, 1)], [(0, 1), (0, 2)], headings=headings)


def test_headings_need_a_grid_and_are_never_dropped():
    with pytest.raises(InputError, match="needs a grid"):
        Instance.on_graph([(0, 1)], [0], [1], headings=["up"])
    with pytest.raises(InputError, match="needs a grid"):
        InstanceSampler({(0, 1): 1, (1, 0): 1}, 1, headings="random")
    with pytest.raises(InputError, match="Did you mean 'random'"):
        InstanceSampler(empty_map(3, 3), 1, headings="randon")
    with pytest.raises(InputError, match="headings"):
        Instance(preset("tiny-headings")(0).graph, [(0, 0)], [(0, 1)])
    with pytest.raises(InputError, match="headings"):
        parallel_env("tiny").reset(options={"instance": preset("tiny-headings")(0)})


def test_a_sampler_adds_headings_to_the_same_trips():
    plain, drawn = (InstanceSampler(empty_map(9, 9), 40, headings=rule)(5) for rule in (None, "random"))
    assert (drawn.starts, drawn.goals) == (plain.starts, plain.goals)
    assert (plain.headings, set(drawn.headings)) == (None, set(NAMES[1:]))


def test_a_file_keeps_the_headings_and_the_fingerprint_tells_them_apart(tmp_path):
    instances = [Instance.on_grid([".."], [(0, 0)], [(0, 1)], headings=way and [way]) for way in NAMES]
    assert all(one.fingerprint != other.fingerprint for one, other in combinations(instances, 2))
    for instance in [*instances, turning(preset("tiny")(0))]:
        instance.save(file := tmp_path / "a.json")
        loaded = Instance.load(file)
        assert (loaded.headings, loaded.fingerprint) == (instance.headings, instance.fingerprint)
    content = json.loads(file.read_text())
    del content["agents"][1]["heading"]
    file.write_text(json.dumps(content))
    with pytest.raises(InputError, match=r"a\.json: There are 4 agents but 3 headings"):
        Instance.load(file)


def test_pictures_show_the_heading():
    def shown(way, mode):
        env = parallel_env(Instance.on_grid(["..."], [(0, 1)], [(0, 2)], headings=[way]), render_mode=mode)
        env.reset(seed=0)
        return env.render()

    assert shown("left", "ansi").splitlines()[1] == ". A<a"
    assert len({shown(way, "rgb_array").tobytes() for way in NAMES[1:]}) == 4
