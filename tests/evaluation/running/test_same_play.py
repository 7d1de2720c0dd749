"""`compare`, `demonstrations` and the trainers play a task by the same rules, and a method alike."""

import numpy as np
import pytest

import evaluation
from evaluation import Expert, Results, compare, demonstrations
from evaluation.verification.run import verify
from ndmapf_env import InputError, Instance, Pause, parallel_env, preset

LIFELONG = Instance.on_grid(
    ["...."], [(0, 0)], [(0, 3)], Pause(0.1), next_goals=[[(0, 1)]], actual=Pause(0.3)
)


class Sampling:
    def plan(self, instance):
        self.told = [len(later) for later in instance.next_goal_indices], instance.actual, np.random.random()

    def reset(self, seed):
        self.seed = seed

    def act(self, obs):
        return {name: np.random.randint(3, 5) for name in obs}


def test_demonstrations_seed_tell_and_reset_a_method_as_compare_does():
    compared, shown = Sampling(), Sampling()
    results = compare({"m": compared}, [LIFELONG], 1, progress=False, max_cycles=30)
    state = np.random.get_state()[1].copy()
    rows = demonstrations(shown, LIFELONG, np.int64(1), seed=results.episodes["seed"][0], max_cycles=30)
    assert vars(shown) == vars(compared)
    assert shown.told[:2] == ([0], None)
    assert shown.seed != results.episodes["seed"][0]
    assert rows["vertex"].ravel().tolist() == results.paths("m")["col"].tolist()[:-1]
    assert np.array_equal(np.random.get_state()[1], state)


def test_compare_has_the_env_s_step_limit():
    corridor = ["." * 90], [(0, 0)], [(0, 89)]
    for instance in [
        Instance.on_grid(*corridor, Pause(0.2), actual=actual) for actual in (None, Pause((0, 0.5)))
    ]:
        results = compare({"m": "pibt"}, [instance], 1, progress=False)
        assert results.episodes["max_cycles"][0] == parallel_env(instance).max_cycles > 256


def test_an_expert_labels_the_instance_s_own_task():
    env, expert = parallel_env(LIFELONG), Expert("pibt")
    env.reset(seed=0)
    assert sum(env.step(expert.actions(env))[1]["agent_0"] for _ in range(30)) > 2


@pytest.mark.parametrize("method", ["independent", Sampling()])
def test_a_run_under_right_of_way_has_no_collision_and_replays(method, tmp_path):
    instance = preset("grid-mixed")(0)
    compare({"m": method}, [instance], 3, out=tmp_path, progress=False, max_cycles=20, mask="right_of_way")
    assert not Results.load(tmp_path).episodes["collisions"].any()
    assert not Results.load(tmp_path).paths("m")["collided"].any()
    assert verify(tmp_path).faults == []


def test_numpy_integers_give_the_same_run(tmp_path):
    def episodes(number):
        options = {"max_cycles": number(100), "view_radius": number(3), "workers": number(1)}
        out = tmp_path / number.__name__
        return compare({"m": "pibt"}, [preset("tiny")(0)], number(2), number(3), out=out, **options).episodes

    assert episodes(np.int8).equals(episodes(int))


def test_a_recipe_refuses_a_task_whose_rules_it_cannot_train_under(tmp_path):
    pytest.importorskip("sb3_contrib")
    with pytest.raises(InputError, match="needs one-shot goals"):
        evaluation.train_generalist(tmp_path, LIFELONG, steps=1)
    narrow = preset("tiny")(0)
    narrow.env_options = {"view_radius": 2}
    with pytest.raises(InputError, match="has view_radius=2"):
        evaluation.train_careful(tmp_path, narrow, steps=1)
