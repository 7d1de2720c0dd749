import warnings

import numpy as np
import pytest

from evaluation import BatchPolicy, Expert, demonstrations
from evaluation.running.methods import parse_method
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
from ndmapf_env.generators import empty_map, maze_map
from planners import PIBT, LaCAM, RightOfWay

pytestmark = pytest.mark.slow

DYNAMICS = {
    "delays": Delay(0.4, extra=(1, 3)),
    "failures": Pause(0.2),
    "pauses": [Pause(0.1, steps=(2, 5)), Delay(0.2)],
    "turns": [WrongTurn(0.1, [(2, col) for col in range(6)]), Delay(0.3)],
}


def at_random(obs, rng):
    """Under right of way, a random allowed action never collides."""
    return {name: int(rng.choice(np.flatnonzero(own["action_mask"]))) for name, own in obs.items()}


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("planner", ["lacam", "pibt"])
@pytest.mark.parametrize("kind", DYNAMICS)
def test_labels_never_collide_whoever_has_been_driving(kind, planner, on_goal):
    sampler = InstanceSampler(empty_map(6, 6), 8, DYNAMICS[kind])
    env = parallel_env(sampler, mask="right_of_way", on_goal=on_goal, max_cycles=40)
    expert, rng = Expert(planner), np.random.default_rng(0)
    moves = 0
    for seed in range(5):
        obs, _ = env.reset(seed=seed)
        while env.agents:
            labels = expert.actions(env)
            moves += np.count_nonzero(list(labels.values()))
            obs, *_, infos = env.step(labels if rng.random() < 0.5 else at_random(obs, rng))
        assert infos["agent_0"]["result"]["collisions"] == 0
    assert moves > 200


@pytest.mark.parametrize("on_goal", ["stay", "next"])
@pytest.mark.parametrize("planner", ["lacam", "pibt"])
def test_an_agent_is_sent_out_of_the_way_of_a_move_that_is_under_way(planner, on_goal):
    # Agent 1 stands at its goal, on which agent 0 lands in the next step. It must not flee head-on.
    instance = Instance.on_grid(["...", "@.@"], [(0, 0), (0, 1)], [(0, 2), (0, 1)], Delay(1.0, [(0, 0)]))
    for seed in range(5):
        env = parallel_env(instance, on_goal=on_goal)
        env.reset(seed=seed)
        env.step({"agent_0": 4, "agent_1": 0})
        infos = env.step(Expert(planner).actions(env))[-1]
        assert not infos["agent_1"]["collided"]


@pytest.mark.parametrize("kind", ["delays", "failures", "pauses"])
def test_an_expert_that_takes_over_finishes_at_about_the_cost_of_lacam(kind):
    sampler = InstanceSampler(lambda seed: maze_map(9, 9, 1, seed=seed, loops=0.3), 8, DYNAMICS[kind])
    env, ruled = (parallel_env(sampler, mask=mask, max_cycles=600) for mask in ("walls", "right_of_way"))
    expert, rng = Expert("lacam"), np.random.default_rng(0)
    costs = np.zeros((2, 8))
    for seed in range(8):
        env.reset(seed=seed)
        obs, _ = ruled.reset(seed=seed)
        for _ in range(5):
            env.step(actions := at_random(obs, rng))
            obs = ruled.step(actions)[0]
        while env.agents:
            infos = env.step(expert.actions(env))[-1]
        assert infos["agent_0"]["result"]["success"]
        costs[0, seed] = infos["agent_0"]["result"]["cost"] - 5 * 8

        obs, _ = env.reset(seed=seed)
        lacam = LaCAM(iterations=32)
        lacam.plan(env.instance)
        while env.agents:
            obs, *_, infos = env.step(lacam.act(obs))
        costs[1, seed] = infos["agent_0"]["result"]["cost"]
    assert costs[0].sum() < 1.25 * costs[1].sum()


def test_a_batch_gets_the_labels_of_its_parallel_envs_in_any_form():
    sampler = InstanceSampler(empty_map(5, 5), (2, 5), Delay(0.3))
    batch = BatchedEnv(sampler, 3, observation="bytes", max_cycles=9)
    batch.reset(seed=0)
    envs = [parallel_env(sampler, max_cycles=9) for _ in range(3)]
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    expert, experts = Expert(), [Expert() for _ in envs]
    for step in range(30):
        labels = expert.actions(batch)
        assert np.array_equal(labels, expert.actions(batch))
        played = labels * (step % 4 > 0)
        for row, env in enumerate(envs):
            own = list(experts[row].actions(env).values())
            assert labels[row].tolist() == own + [0] * (5 - len(own))
            env.step(dict(zip(env.agents, played[row].tolist())))
            if not env.agents:
                env.reset()
        batch.step(played)


def test_the_first_labels_do_not_depend_on_the_actual_dynamics():
    def first(actual):
        env = parallel_env(InstanceSampler(empty_map(5, 5), 8, Delay(0.1), actual=actual))
        env.reset(seed=0)
        return Expert().actions(env)

    assert first(None) == first(Pause(0.5, [(2, col) for col in range(5)]))


def test_bad_uses_name_their_cause():
    with pytest.raises(InputError, match='"lacam" or "pibt"'):
        Expert("dpcbs")
    with pytest.raises(InputError, match="reset"):
        Expert().actions(parallel_env("tiny"))
    with pytest.raises(InputError, match="parallel env or a BatchedEnv"):
        Expert().actions("tiny")
    env = parallel_env(Instance.on_grid(["..."], [(0, 0), (0, 2)], [(0, 2), (0, 0)]))
    env.reset()
    with pytest.raises(InputError, match=r'no plan.*Expert\("pibt"\)'):
        Expert().actions(env)


@pytest.mark.parametrize("make", [PIBT, lambda: LaCAM(iterations=5)])
def test_a_team_planner_refuses_moves_that_it_did_not_choose(make):
    instance = Instance.on_grid(["." * 9] * 9, [(4, 4)], [(4, 8)], Delay(0.5))
    planner, env = make(), parallel_env(instance)
    planner.plan(instance)
    obs, _ = env.reset(seed=0)
    with pytest.raises(InputError, match="did not choose"):
        for _ in range(6):
            planner.act(obs)
            obs = env.step({"agent_0": 3})[0]


@pytest.mark.parametrize("options", [{}, {"mask": "right_of_way"}, {"on_collision": "block"}])
def test_it_does_not_refuse_its_own_moves_whatever_their_outcomes(options):
    sampler = InstanceSampler(
        empty_map(5, 5), 8, Delay(0.3), actual=[WrongTurn(0.1), Pause(0.2, steps=(1, 3))]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        demonstrations("pibt", sampler, 3, max_cycles=30, **options)
        env = parallel_env(InstanceSampler(empty_map(5, 5), 8, DYNAMICS["pauses"]), max_cycles=30, **options)
        obs, _ = env.reset(seed=0)
        planner = PIBT()
        planner.plan(env.instance)
        while env.agents:
            obs = env.step(planner.act(obs))[0]


@pytest.mark.parametrize("form", ["dict", "flat", "bytes", "image", "masked"])
def test_demonstrations_are_the_transitions_that_the_env_gives_for_their_actions(form):
    options = {"observation": form, "mask": "right_of_way", "max_cycles": 9}
    data = demonstrations("pibt", "grid-mixed", 4, seed=3, **options)
    key = "view" if form == "dict" else "observation"

    def rows(obs):
        return np.array([own[key] if isinstance(own, dict) else own for own in obs.values()])

    env = parallel_env("grid-mixed", **options)
    for step in np.split(np.arange(len(data["action"])), len(data["action"]) // 10):
        if not env.agents:
            obs, _ = env.reset(seed=3 + int(data["episode"][step[0]]))
        assert np.array_equal(data[key][step], rows(obs))
        obs, rewards, terminated, truncated, _ = env.step(
            dict(zip(env.agents, data["action"][step].tolist()))
        )
        assert np.array_equal(data[f"next_{key}"][step], rows(obs))
        for name, values in (("reward", rewards), ("terminated", terminated), ("truncated", truncated)):
            assert data[name][step].tolist() == list(values.values())
    assert data["truncated"].any()
    assert data["action_mask"][np.arange(len(data["action"])), data["action"]].all()


class Rightwards:
    def act(self, obs):
        return dict.fromkeys(obs, 4)


def test_right_of_way_asks_how_a_policy_was_trained_unless_it_knows():
    for policy in (Rightwards(), BatchPolicy(len)):
        with pytest.raises(InputError, match="trained=True"):
            RightOfWay(policy)
    assert not RightOfWay(PIBT()).trained
    assert parse_method("pibt:right_of_way=true:trained=true").build().trained


def test_a_batch_policy_s_reset_is_called_with_the_seed_or_refused():
    class Recurrent:
        def reset(self, seed):
            self.seed = seed

        def __call__(self, flat): ...

    class Demanding(Recurrent):
        def reset(self, rows): ...

    BatchPolicy(function := Recurrent()).reset(7)
    assert function.seed == 7
    with pytest.raises(InputError, match="needs other arguments"):
        BatchPolicy(Demanding())
