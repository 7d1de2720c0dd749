"""`RightOfWay` around any policy, and the planners in an env that has the rule's mask."""

import numpy as np
import pytest

import evaluation
from evaluation import BatchPolicy, LearnedPolicy, SB3Agent, compare
from ndmapf_env import Delay, Instance, parallel_env, preset
from planners import PIBT, Independent, KRobustCBS, LaCAM, PolicyLNS, RightOfWay
from planners.local.rule import RightOfWayRule
from tests.support import UNCERTAINTIES, crowded_grid, play, random_graph


class Recording:
    """It wants any action, masked or not, by a hash of what the agent sees."""

    def act(self, obs):
        self.masks = {name: own["action_mask"].tolist() for name, own in obs.items()}
        self.preferred_actions = {
            name: int(97 * own["view"].sum() + own["time"][0]) % 5 for name, own in obs.items()
        }
        return self.preferred_actions


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("uncertainty", UNCERTAINTIES)
def test_it_grants_what_the_env_s_mask_allows_also_to_each_agent_alone(uncertainty, trained):
    for seed in range(4):
        instance, policy = crowded_grid(seed, uncertainty), Recording()
        options = {"max_cycles": 30, "view_radius": 2 + seed, "on_goal": "next" if seed % 2 else "stay"}
        usual, ruled = (
            parallel_env(instance, **options),
            parallel_env(instance, mask="right_of_way", **options),
        )
        agent = RightOfWay(policy, trained=trained)
        agent.plan(instance)
        (obs, _), (narrow, _) = usual.reset(seed=seed), ruled.reset(seed=seed)
        while usual.agents:
            singly = {name: agent.act({name: own})[name] for name, own in obs.items()}
            actions = agent.act(obs)
            preferred_actions = policy.preferred_actions.items()
            assert (
                actions
                == singly
                == {
                    name: preferred * narrow[name]["action_mask"][preferred]
                    for name, preferred in preferred_actions
                }
            )
            shown = narrow if trained else obs
            assert policy.masks == {name: own["action_mask"].tolist() for name, own in shown.items()}
            assert agent.act(narrow) == actions
            obs, *_, infos = usual.step(actions)
            narrow = ruled.step(actions)[0]
        assert infos["agent_0"]["result"]["collisions"] == 0


def test_text_objects_and_single_episodes_agree_and_it_stays_local():
    class OneByOne(RightOfWay):
        def act(self, obs):
            return super().act(obs)

    methods = {
        "text": "generalist:right_of_way=true",
        "single": OneByOne(LearnedPolicy.generalist()),
        "offline": "independent:right_of_way=true",
        "team": RightOfWay(PIBT()),
    }
    results = compare(methods, [preset("grid-turns")(0)], 4, max_cycles=30)
    costs = results.episodes.groupby("method")["cost"].apply(list)
    assert costs["text"] == costs["single"]
    assert not results.episodes["collisions"].any()
    assert results.jobs["track"].tolist() == ["local", "local", "local", "team"]


def test_a_trained_policy_takes_its_second_choice_where_another_waits():
    facing = Instance.on_grid(["..", ".."], [(0, 0), (0, 1)], [(1, 1), (0, 1)])
    obs, _ = parallel_env(facing).reset(seed=0)
    right_then_down = BatchPolicy(lambda flat: np.tile([1, 0, 2, 0, 3], (len(flat), 1)))
    for trained, action in ((False, 0), (True, 2)):
        agent = RightOfWay(right_then_down, trained)
        agent.plan(facing)
        assert agent.act(obs)["agent_0"] == action


@pytest.mark.slow
def test_an_sb3_model_remembers_that_it_was_trained_under_the_rule(tmp_path):
    contrib = pytest.importorskip("sb3_contrib")
    for mask in ("walls", "right_of_way"):
        env = evaluation.AgentVecEnv("tiny", 2, observation="flat", mask=mask)
        model = contrib.MaskablePPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=0).learn(64)
        model.save(tmp_path / "model.zip")
        for given in (model, SB3Agent.load(tmp_path / "model.zip")):
            assert RightOfWay(given).trained == (mask == "right_of_way")
    instances = [preset("grid-mixed")(0)]
    wrapped = compare({"m": f"{tmp_path}/model.zip:right_of_way=true"}, instances, 3, max_cycles=20).episodes
    masked = compare({"m": model}, instances, 3, max_cycles=20, mask="right_of_way").episodes
    assert wrapped.equals(masked)
    assert not wrapped["collisions"].any()


class ShownTheRule:
    def __init__(self, planner, instance):
        self.reset = getattr(planner, "reset", None)
        self.planner, self.rule = planner, RightOfWayRule(instance.graph)

    def act(self, obs):
        return self.planner.act(
            {name: own | {"action_mask": self.rule.masks(own)} for name, own in obs.items()}
        )


@pytest.mark.parametrize("uncertainty", ["delays", "stalls"])
@pytest.mark.parametrize(
    "make", [PIBT, Independent, lambda: LaCAM(iterations=5), lambda: PolicyLNS(iterations=0)]
)
def test_planners_do_not_take_a_refused_agent_for_one_in_transit(make, uncertainty):
    for seed in range(6):
        instance, planner = crowded_grid(seed, uncertainty), make()
        planner.plan(instance)
        assert play(planner, instance, seed) == play(ShownTheRule(planner, instance), instance, seed)


def test_a_blind_plan_keeps_its_count_under_the_rule_s_mask():
    queue = Instance.on_grid(["." * 9], [(0, 0), (0, 1), (0, 2)], [(0, 6), (0, 7), (0, 8)], Delay(0.3))
    planner = KRobustCBS(k=0)
    planner.plan(queue)
    assert all(play(planner, queue, seed, mask="right_of_way")["finished"] for seed in range(10))


def test_mistakes_are_named():
    agent, instance = RightOfWay(Recording(), False), preset("random")(0)
    with pytest.raises(ValueError, match="call plan"):
        agent.act(parallel_env(instance).reset()[0])
    with pytest.raises(ValueError, match="needs a grid"):
        agent.plan(random_graph(0))
    agent.plan(instance)
    for env, cause in (
        (parallel_env(instance, view_radius=1), "view_radius of at least 2"),
        (parallel_env("rooms"), "not from the map"),
        (parallel_env(instance, observation="flat"), "as they come"),
    ):
        with pytest.raises(ValueError, match=cause):
            agent.act(env.reset()[0])
    with pytest.raises(ValueError, match="not both"):
        compare({"m": "generalist:shield=true:right_of_way=true"}, [instance])
    with pytest.raises(TypeError, match="RightOfWay takes"):
        RightOfWay(PIBT)
