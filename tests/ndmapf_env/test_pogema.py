import pytest

from ndmapf_env import Delay, InputError, pogema_instances

MAPS = '"yard": |-\n  .@#\n  $!.\n7: |-\n  ..\n'
SCENARIOS = """\
environment: {max_episode_steps: 128}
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
        ({"scenarios": "environment: {seed: 0}"}, "no `scenarios`"),
        ({"scenarios": SCENARIOS.replace("two", "one")}, "line 4: .*'one' is given twice"),
        ({"scenarios": SCENARIOS.replace("yard", "yards")}, "no map 'yards'. Did you mean 'yard'"),
        ({"scenarios": SCENARIOS.replace("[1, 2]", "[0, 2]")}, "scenario two: .*agent 1.*obstacle"),
        ({"scenarios": SCENARIOS.replace("[1, 2]", "[1, x]")}, r"scenarios.one.agents_xy\[1\]\[1\]"),
        ({"maps": MAPS.replace("$!.", "$T.")}, "map yard, row 1: unknown character 'T'"),
        ({"maps": MAPS.replace("$!.", "$!")}, "row 1: it has 2 cells"),
        ({"agents": 3}, "only 2"),
    ],
    ids=range(15),
)
def test_bad_files_name_their_cause(read, given, cause):
    with pytest.raises(InputError, match=cause):
        read(**given)


def test_the_benchmark_s_own_files_load(pogema):
    instances = pogema_instances(pogema / "03-warehouse" / "03-warehouse-mapf.yaml", 192)
    assert len(instances) == 128 and instances[2].name == "wfi_warehouse-2"
    assert instances[0].graph.obstacles.shape == (33, 46) and instances[0].starts[0] == (29, 35)
