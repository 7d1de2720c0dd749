import numpy as np
import pandas as pd
import pytest

from evaluation import compare
from ndmapf_env import Delay, InputError, pogema_instances
from ndmapf_env.model.costs import costs_alone

MAPS = '"yard": |-\n  .@#\n  $!.\n7: |-\n  ..\n'
SCENARIOS = """\
environment: {collision_system: soft, on_target: nothing, max_episode_steps: 128}
scenarios:
  one: &one {map_name: yard, seed: 10, agents_xy: [[0, 1], [1, 2]], targets_xy: [[1, 0], [0, 0]]}
  two: {<<: *one, seed: 9}
  three: {map_name: 7, agents_xy: [[0, 0], [0, 1]], targets_xy: [[0, 0], [0, 1]]}
"""


@pytest.fixture
def read(tmp_path):
    def read(scenarios=SCENARIOS, maps=MAPS, encoding="utf-8", **options):
        (tmp_path / "set.yaml").write_bytes(scenarios.encode(encoding))
        (tmp_path / "maps.yaml").write_bytes(maps.encode(encoding))
        return pogema_instances(tmp_path / "set.yaml", **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scenarios_come_in_the_order_of_map_and_seed(read, encoding):
    windows = (text.replace("\n", "\r\n") for text in (SCENARIOS, MAPS))
    instances = read(*windows, encoding, agents=1, dynamics=Delay(0.5))
    assert [instance.name for instance in instances] == ["7-0", "yard-9", "yard-10"]
    yard = instances[1]
    assert (yard.starts, yard.goals, yard.graph.num_vertices, yard.graph.longest) == (
        [(0, 1)],
        [(1, 0)],
        5,
        2,
    )


LIFELONG = "on_target: restart, collision_system: soft"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"scenarios": BOMB}, "line 19: with its aliases"),
        ({"maps": BOMB}, "maps.yaml, line 19"),
        ({"scenarios": "scenarios: &a {b: *a}"}, "inside what it stands for"),
        ({"scenarios": "[" * 10**5}, "nesting"),
        ({"scenarios": "#" * (9 << 20)}, "size limit"),
        ({"scenarios": "scenarios: !!python/object/apply:os.getcwd []"}, "not valid YAML"),
        ({"scenarios": "when: 2024-13-45"}, "not valid YAML"),
        ({"scenarios": "environment: {size: 8}"}, "no `scenarios`, and no `seed`"),
        ({"scenarios": "environment: {seed: 0, map_name: yard, num_agents: 9}"}, "room for 3"),
        ({"scenarios": "environment: {seed: 0, collision_system: hard}"}, "environment.collision_system"),
        ({"scenarios": f"environment: {{size: 4096, seed: {{grid_search: {list(range(9))}}}}}"}, "seeds ×"),
        ({"scenarios": SCENARIOS.replace("two", "one")}, "line 4: .*'one' is given twice"),
        ({"scenarios": SCENARIOS.replace("yard", "yards")}, "no map 'yards'. Did you mean 'yard'"),
        ({"scenarios": SCENARIOS.replace("[1, 2]", "[0, 2]")}, "scenario two: .*agent 1.*obstacle"),
        ({"scenarios": SCENARIOS.replace("[1, 2]", "[1, x]")}, r"scenarios.one.agents_xy\[1\]\[1\]"),
        ({"maps": MAPS.replace("$!.", "$T.")}, "map yard, row 1: unknown character 'T'"),
        ({"maps": MAPS.replace("$!.", "$!")}, "row 1: it has 2 cells"),
        ({"agents": 3}, "only 2"),
    ],
    ids=range(18),
)
def test_bad_files_name_their_cause(read, given, cause):
    with pytest.raises(InputError, match=cause):
        read(**given)


def test_the_benchmark_s_own_files_load(pogema):
    instances = pogema_instances(pogema / "03-warehouse" / "03-warehouse-mapf.yaml", 192)
    assert len(instances) == 128
    assert instances[2].name == "wfi_warehouse-2"
    assert instances[0].graph.obstacles.shape == (33, 46)
    assert instances[0].starts[0] == (29, 35)


@pytest.mark.parametrize(
    ("world", "starts", "goals", "next_goals"),
    [
        ("size: 6, density: 0.3", [(4, 2), (0, 4)], [(5, 1), (3, 4)], [(1, 0), (4, 1), (0, 0)]),
        ('map: "@@.$$\\n@@#$$"', [(1, 1), (0, 2)], [(1, 3), (0, 2)], [(1, 4), (1, 4), (1, 3)]),
    ],
)
def test_seeds_give_what_pogema_1_4_0_drew(read, world, starts, goals, next_goals):
    [instance] = read(f"environment: {{seed: 3, num_agents: 2, {LIFELONG}, {world}}}")
    assert (instance.starts, instance.goals) == (starts, goals)
    assert instance.graph.names_of(instance.next_goal_indices[0][:3]) == next_goals


def test_a_file_is_played_by_its_own_rules_unless_they_are_overridden(read):
    rules = "collision_system: soft, max_episode_steps: 9, obs_radius: 2, on_target: nothing"
    instances = read(f"environment: {{{rules}, map: '..', seed: {{grid_search: [1, 0]}}}}")
    assert [instance.name for instance in instances] == ["map-0", "map-1"]
    expected = {"on_collision": "block", "on_goal": "stay", "max_cycles": 9, "view_radius": 2}
    assert instances[0].env_options == expected
    own, told = (
        compare({"pibt": "pibt"}, instances, 1, progress=False, **options)
        for options in ({}, {"on_collision": "count"})
    )
    assert "mode: block" in own.to_text()
    assert "mode: count" in told.to_text()
    assert set(told.episodes["max_cycles"]) == {9}


def test_settings_that_cannot_be_played_are_refused(read):
    rules = "collision_system: block_both, on_target: finish, empty_outside: false, with_animation: true"
    with pytest.raises(InputError, match=r"is block_both \(.*empty_outside [^;]*$"):
        read(f"environment: {{{rules}, seed: 0}}")


def test_what_a_file_leaves_out_has_pogema_s_default(read):
    [instance] = read("environment: {collision_system: soft, on_target: nothing, seed: 0}")
    assert (instance.env_options["max_cycles"], instance.env_options["view_radius"]) == (64, 5)
    with pytest.raises(InputError, match=r"priority, which is POGEMA's default"):
        read(SCENARIOS.partition("\n")[2])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("128}", "128, obs_radius: {grid_search: [3, 4]}}"),
        ("128}", "128, obs_radius: 100}"),
        ("seed: 9", "max_episode_steps: 9"),
    ],
)
def test_listed_scenarios_are_refused_with_a_setting_that_would_be_ignored(read, old, new):
    with pytest.raises(InputError, match=r"obs_radius|max_episode_steps"):
        read(SCENARIOS.replace(old, new))


def test_the_warehouse_s_seeds_are_the_instances_of_the_published_results(pogema):
    instances = pogema_instances(pogema / "03-warehouse" / "03-warehouse-mapf-seeds.yaml", 32)
    alone = np.array([costs_alone(one.graph, one.start_indices, one.goal_indices).sum() for one in instances])
    published = pd.read_csv(pogema / "published.csv").query("set == '03-warehouse' and mode == 'mapf'")
    costs = published.query("method == 'LaCAM' and agents == 32").sort_values("seed")["cost"]
    assert (alone <= costs).all()
    assert (costs <= 1.05 * alone).all()
