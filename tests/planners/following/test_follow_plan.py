import numpy as np
import pytest

from evaluation import compare
from ndmapf_env import Delay, InputError, Instance, InstanceSampler, Pause, WrongTurn, parallel_env, preset
from ndmapf_env.generators import maze_map, random_map
from planners import FollowPlan, LaCAM, Reactive
from tests.support import play

pytestmark = pytest.mark.slow

TRACKS = ["local", "messages", "team"]
MAKERS = {"reactive": Reactive, "local": lambda: FollowPlan(track="local", iterations=20)}
DYNAMICS = {
    "delays": Delay(0.3, extra=(1, 4)),
    "pauses": Pause(0.2, steps=(1, 5)),
    "turns": WrongTurn(0.1),
    "all": [Delay(0.2), Pause(0.1, steps=(1, 3)), WrongTurn(0.05)],
}
# Agent 0 goes from left to right, and agent 1 crosses its path from the top.
CROSS = ["@.@", "...", "@.@"]
ENDS = [(1, 0), (0, 1)], [(1, 2), (2, 1)]
ZERO_FIRST = [[(1, 0), (1, 1), (1, 2)], [(0, 1), (0, 1), (1, 1), (2, 1)]]
ONE_FIRST = [[(1, 0), (1, 0), (1, 1), (1, 2)], [(0, 1), (1, 1), (2, 1)]]


def planned(agent, instance):
    agent.plan(instance)
    return agent


@pytest.mark.parametrize("dynamics", DYNAMICS.values(), ids=DYNAMICS)
@pytest.mark.parametrize("make", [*MAKERS.values(), lambda: FollowPlan(track="messages", iterations=20)])
def test_nothing_collides_in_a_crowd(make, dynamics):
    for seed in range(6):
        instance = InstanceSampler(random_map(7, 7, 0.1, seed=seed), 14, dynamics)(seed)
        result = play(planned(make(), instance), instance, seed, max_cycles=80, view_radius=2 + seed)
        assert result["collisions"] == 0


def test_safety_does_not_rest_on_the_beliefs():
    instance = InstanceSampler(random_map(8, 8, 0.1), 20, Delay(0.3))(0)
    agent, env, rng = planned(MAKERS["local"](), instance), parallel_env(instance), np.random.default_rng(0)
    obs, _ = env.reset(seed=0)
    while env.agents:
        actions = agent.act(obs)
        spans = agent._player._playing.state.beliefs.spans
        spans["off_plan"] = rng.random(spans.shape) < 0.5
        obs, *_, infos = env.step(actions)
    assert infos["agent_0"]["result"]["collisions"] == 0


@pytest.mark.parametrize("dynamics", DYNAMICS.values(), ids=DYNAMICS)
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_an_action_depends_only_on_the_agent_s_own_observations(make, dynamics):
    instance = InstanceSampler(maze_map(9, 9, 1, loops=0.5), 8, dynamics)(0)
    agent = planned(make(), instance)

    def episode(seed):
        env = parallel_env(instance, max_cycles=60, stop_at_goals=False)
        obs, _ = env.reset(seed=seed)
        agent.reset(seed)
        while env.agents:
            yield obs, (actions := agent.act(obs))
            obs = env.step(actions)[0]

    real, other = list(episode(0)), list(episode(1))
    for name in real[0][0]:
        for others in ([obs for obs, _ in other], [{}] * len(real)):
            agent.reset(0)
            again = [agent.act(rest | {name: obs[name]})[name] for (obs, _), rest in zip(real, others)]
            assert again == [actions[name] for _, actions in real]


@pytest.mark.parametrize(
    ("text", "track", "least"),
    [
        ("reactive", "local", 0.45),
        ("follow:track=local", "local", 0.75),
        ("follow:track=messages", "messages", 0.8),
    ],
)
def test_they_do_well_and_a_batch_plays_as_a_step_loop(text, track, least):
    instances = [
        InstanceSampler(random_map(12, 12, 0.15, seed=seed), 14, Delay(0.2))(seed) for seed in range(6)
    ]
    results = compare({"m": text}, instances, 2, progress=False)
    singly = compare({"m": text}, instances, 2, progress=False, observation_fn=lambda obs, rng: obs)
    assert results.episodes["cost"].equals(singly.episodes["cost"])
    assert results.summary()["score"].item() > least
    assert set(zip(results.jobs["track"], results.jobs["track_check"])) == {(track, "not refuted")}


def test_a_reactive_agent_at_its_goal_makes_way_and_returns():
    instance = Instance.on_grid([".....", "@@@.@"], [(0, 0), (0, 2)], [(0, 4), (0, 2)], Delay(0.2))
    assert all(play(planned(Reactive(), instance), instance, seed)["success"] for seed in range(10))


def test_reactive_plays_lifelong_goals_and_a_plan_does_not():
    results = compare({name: name for name in ("reactive", "follow")}, [preset("tiny-lifelong")(0)], 1)
    assert results.jobs["status"].tolist() == ["solved", "unsupported"]
    assert results.episodes["score"][0] > 0.6


@pytest.mark.parametrize("track", TRACKS)
@pytest.mark.parametrize(("paths", "first"), [(ZERO_FIRST, 0), (ONE_FIRST, 1)])
def test_agents_pass_in_the_order_of_the_given_plan(paths, first, track):
    instance = Instance.on_grid(CROSS, *ENDS, Delay(0.5, extra=3))
    results = compare({"m": FollowPlan(paths, track)}, [instance], 8, progress=False)
    assert results.episodes["success"].all()
    for episode in range(8):
        assert results.paths("m", episode=episode).query("row == 1 and col == 1")["agent"].iloc[0] == first


def test_an_agent_waits_for_one_that_it_cannot_see():
    lane = [(1, column) for column in range(13)]
    rows = ["@" * 11 + ".@", "." * 13, "@" * 11 + ".@"]
    instance = Instance.on_grid(rows, [(1, 0), (0, 11)], [(1, 12), (2, 11)], Delay(0.2))
    results = compare({"m": FollowPlan([lane, [(0, 11)] * 13 + [(1, 11), (2, 11)]], "local")}, [instance], 1)
    assert results.paths("m").query("row == 1 and col == 11")["agent"].tolist()[0] == 0


@pytest.mark.parametrize("dynamics", [Delay(0.3), Pause(0.2), WrongTurn(0.05)], ids=repr)
def test_lacam_s_paths_give_lacam_s_episodes(dynamics):
    instance = InstanceSampler(random_map(10, 10, 0.1), 6, dynamics)(0)
    lacam = planned(LaCAM(iterations=30), instance)
    assert [(own[0], own[-1]) for own in lacam.paths] == list(zip(instance.starts, instance.goals))
    follower = planned(FollowPlan(lacam.paths), instance)
    for seed in range(4):
        ours, theirs = play(lacam, instance, seed), play(follower, instance, seed)
        assert theirs["success"]
        assert ours == theirs or isinstance(dynamics, WrongTurn)  # Each then plans again in its own way.


FILES = {
    "eecbs.paths": "Agent 0: (1,0)->(1,1)->(1,2)->\nAgent 1: (0,1)->(0,1)->(1,1)->(2,1)->\n",
    "lns.txt": "Agent 0:(1,0)->(1,1)->(1,2)->\r\n\r\nAgent 1:(0,1)->(0,1)->(1,1)->(2,1)->",
    "result.txt": "agents=2\nmap_file=x.map\nsolved=1\nstarts=(0,1),(1,0),\ngoals=(2,1),(1,2),\nsolution=\n"
    "0:(0,1),(1,0),\n1:(1,1),(1,0),\n2:(2,1),(1,1),\n3:(2,1),(1,2),\n",
}


@pytest.mark.parametrize("name", FILES)
def test_the_files_of_real_solvers_are_read(name, tmp_path):
    (tmp_path / name).write_text(FILES[name], "utf-16")
    first, second = FollowPlan(tmp_path / name).paths
    assert [first[:3], second] == ZERO_FIRST


@pytest.mark.parametrize("suffix", [".txt", ".paths"])
def test_a_replayed_episode_can_be_followed(suffix, tmp_path):
    instance = preset("grid-mixed")(0)
    compare({"m": "lacam:iterations=5"}, [instance], 1).replay(file := tmp_path / f"plan{suffix}", ["m"])
    assert compare({"m": f"follow:paths={file}"}, [instance], 3).episodes["success"].all()


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("solved=0\nsolution=\n", "no paths"),
        ("Agent 1: (0,0)->", "line 1"),
        ("0:(0,0),(1,1),\n1:(0,0),", "line 2"),
    ],
)
def test_a_bad_file_is_refused(text, fault, tmp_path):
    (tmp_path / "plan.txt").write_text(text)
    with pytest.raises(InputError, match=fault):
        FollowPlan(tmp_path / "plan.txt")


@pytest.mark.parametrize("track", TRACKS)
@pytest.mark.parametrize(
    ("second", "fault"),
    [
        ([(0, 1), (2, 1)], "step 1, agent 1 jumps"),
        ([(0, 1), (1, 1), (2, 1)], "step 1, agent 1 collides with agent 0"),
        ([(1, 1), (2, 1)], "step 0, agent 1 is not on its start"),
        ([], "step 0, agent 1 is not on its start"),
        ([(0, 1), (0, 1), (1, 1)], r"step 2, agent 1 ends on \(1, 1\)"),
        ([(0, 1), (0, 0)], "step 1, agent 1 is off the free vertices"),
    ],
)
def test_a_bad_plan_is_refused_by_agent_and_step(second, fault, track):
    with pytest.raises(InputError, match=fault):
        FollowPlan([ZERO_FIRST[0], second], track).plan(Instance.on_grid(CROSS, *ENDS))


def test_a_rotation_is_followed_only_where_it_is_safe():
    ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
    paths = list(zip(ring, ring[1:] + ring[:1]))

    def square(dynamics):
        return Instance.on_grid([".."] * 2, *zip(*paths), dynamics)

    assert play(planned(FollowPlan(paths), square(Delay(0.5))), square(Delay(0.5)), 0)["success"]
    for track, dynamics in [("team", Pause(0.1)), ("local", Delay(0.5)), ("messages", None)]:
        with pytest.raises(InputError, match="step 1, agent 0 is in a rotation"):
            FollowPlan(paths, track).plan(square(dynamics))


def test_a_plan_without_room_for_wrong_turns_is_played_only_by_agents_that_wait_for_it():
    paths = [[(0, 0), (0, 1), (0, 2)], [(1, 1)]]
    instance = Instance.on_grid(["...."] * 4, [(0, 0), (1, 1)], [(0, 2), (1, 1)], WrongTurn(0.05))
    with pytest.raises(InputError, match="step 2, agent 0 could turn into agent 1"):
        FollowPlan(paths).plan(instance)
    assert play(planned(FollowPlan(paths, "local"), instance), instance, 0)["success"]


def test_lacam_that_never_follows_closely_survives_unexpected_failures():
    sampler = InstanceSampler(random_map(8, 8, 0.1), 16, Delay(0.2), actual=Pause(0.3))
    methods = {"usual": "lacam:iterations=20", "careful": "lacam:iterations=20:follows_closely=false"}
    for on_goal in ("stay", "next"):
        results = compare(methods, map(sampler, range(3)), 2, on_goal=on_goal, max_cycles=60, progress=False)
        assert results.episodes.groupby("method")["collisions"].any().to_dict() == {
            "usual": True,
            "careful": False,
        }
