import functools
import http.server
import json
import threading
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ndmapf_env import InputError, Instance, parallel_env
from ndmapf_env.files import data as folders
from ndmapf_env.files.fetch import ARCHIVES, fetch
from tests.support import random_graph, random_grid

MAP = "type octile\nheight 2\nwidth 4\nmap\n..@.\n....\n"
SCEN = "version 1\n0\tyard.map\t4\t2\t0\t0\t3\t0\t4.5\n1\tyard.map\t4\t2\t3\t1\t1\t0\t2.4\n"
JSON = """{
"version": 1,
"grid": ["..@.", "...."],
"agents": [{"start": [0, 0], "goal": [0, 3]}, {"start": [1.0, "3"], "goal": [0, 1]}]
}"""
CLEAN = Instance.on_grid(["..@.", "...."], [(0, 0), (1, 3)], [(0, 3), (0, 1)]).fingerprint
quick = settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))


@st.composite
def as_saved(draw, text):
    text = draw(st.sampled_from([str, str.upper, str.title]))(text)
    pad = st.sampled_from(["", " ", "\t", "  "])
    lines = [
        draw(st.sampled_from(["", "\n", " \n"])) + draw(pad) + line + draw(pad) for line in text.splitlines()
    ]
    text = (
        draw(st.sampled_from(["", "\ufeff"])) + "\n".join(lines) + draw(st.sampled_from(["", "\n", "\n\n"]))
    )
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])))


def load(folder, map_data=MAP, scen_data=SCEN, agents=2):
    for name, content in (("yard.map", map_data), ("yard.scen", scen_data)):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Instance.from_movingai(folder / "yard.map", folder / "yard.scen", agents)


SCENARIOS = [SCEN, SCEN.replace("\t", " "), SCEN.replace("\t", ","), SCEN.replace("\t", ";"), SCEN[10:]]
SCENARIOS += [SCEN.replace("4.5", "4,5"), SCEN.replace("yard", "my 2 cafés/yard")]


@quick
@given(as_saved(MAP), st.sampled_from(SCENARIOS).flatmap(as_saved), as_saved(JSON))
def test_files_load_however_they_were_saved(tmp_path, map_data, scen_data, json_data):
    (tmp_path / "yard.json").write_bytes(json_data)
    assert (
        load(tmp_path, map_data, scen_data).fingerprint
        == Instance.load(tmp_path / "yard.json").fingerprint
        == CLEAN
    )


@quick
@given(
    st.integers(0, 2),
    st.integers(0, 120),
    st.integers(0, 5),
    st.one_of(st.binary(max_size=4), st.text('09-.,"[]{} \n@', max_size=3).map(str.encode)),
)
def test_any_edit_loads_or_is_refused_with_the_file_s_name(tmp_path, which, at, cut, insert):
    texts = [text.encode() for text in (MAP, SCEN, JSON)]
    texts[which] = texts[which][:at] + insert + texts[which][at + cut :]
    (tmp_path / "yard.json").write_bytes(texts[2])
    try:
        assert load(tmp_path, *texts[:2]).num_agents == 2 >= Instance.load(tmp_path / "yard.json").num_agents
    except InputError as error:
        assert "yard." in str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("height 2", "height 99999999", r"yard.map, line 2: the height is 99999999, past the limit"),
        ("..@.", "..@", r"yard.map, line 5: the row has 3 cells"),
        ("..@.", "..x.", r"yard.map, line 5: unknown character 'x'"),
        ("....\n", "....\n....\n", r"yard.map, line 7: there are more rows"),
        ("....\n", "", r"yard.map: there are 1 rows"),
        (
            "\t3\t1\t",
            "\t2\t0\t",
            r"yard.scen, line 3: start \(x=2, y=0\) is an obstacle in yard.map; x is the column",
        ),
        ("\t3\t1\t", "\t1\t3\t", r"yard.scen, line 3: start \(x=1, y=3\) is outside"),
        ("\t1\t0\t2.4", "\t3\t0\t2.4", r"yard.scen, line 3: Agents 0 and 1 share the goal"),
        ("\t4\t2\t0", "\t9\t9\t0", r"yard.scen, line 2: .*size 9x9"),
        ("\t1\t0\t2.4", "\t1\t0\tnotes", r"yard.scen, line 3: expected the 9 fields"),
        ("....\n", "..@.\n", r"yard.scen, line 2: The goal .* cannot be reached"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, MAP.replace(old, new), SCEN.replace(old, new))


def test_legacy_code_pages_too_few_agents_and_huge_files(tmp_path):
    assert load(tmp_path, scen_data=SCENARIOS[-1].encode("cp1252")).fingerprint == CLEAN
    with pytest.raises(InputError, match="only 2"):
        load(tmp_path, agents=3)
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(InputError, match="size limit"):
        Instance.load(tmp_path / "huge.json")


@pytest.mark.parametrize(
    "make", [lambda s: random_grid(s, turns=True), lambda s: random_graph(s, turns=True)]
)
def test_instances_survive_saving(tmp_path, make):
    for instance in map(make, range(20)):
        instance.save(tmp_path / "i.json")
        assert Instance.load(tmp_path / "i.json").fingerprint == instance.fingerprint


def test_a_hand_written_graph(tmp_path):
    edges = [{"from": "Süd", "to": [1, 2], "outcomes": [["0,25", [1, 2], 3], [0.75, [1, 2], 1]]}]
    content = {"version": 1, "edges": edges, "agents": [{"start": "Süd", "goal": [1, 2]}]}
    (path := tmp_path / "g.json").write_text(json.dumps(content))
    assert Instance.load(path).graph.outcomes_of(0, 1) == [(0.25, 1, 3), (0.75, 1, 1)]
    for text, cause in (
        (json.dumps(content | {"version": 2, "new": 1}), "version 2"),
        (json.dumps(content).replace("outcomes", "outcome"), r"edges\[0\].*Did you mean 'outcomes'"),
        (json.dumps(content).replace("0.75", "NaN"), "NaN"),
        (json.dumps(content).replace('"version": 1', '"version": 1, "agents": []'), "twice"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            Instance.load(path)


def test_the_largest_benchmark_map_steps(data):
    env = parallel_env(Instance.from_movingai("orz900d", "orz900d-random-1", 50))
    env.reset(seed=0)
    assert len(env.step(dict.fromkeys(env.agents, 1))[0]) == 50


@pytest.fixture
def site(tmp_path):
    (served := tmp_path / "site").mkdir()
    for archive, name, text in zip(
        ARCHIVES, ("yard.map", "scen-random/yard-1.scen", "scen-even/yard-2.scen"), (MAP, SCEN, SCEN)
    ):
        with zipfile.ZipFile(served / archive, "w") as file:
            file.writestr(name, text)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield served, f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_fetched_files_are_found_by_name(site, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "cache_folder", lambda: tmp_path / "cache")
    with pytest.raises(InputError, match="ndmapf fetch"):
        Instance.from_movingai("yard", "yard-1")
    assert fetch(tmp_path / "cache", site=site[1]) == 3
    assert Instance.from_movingai("yard", "yard-2.scen").fingerprint == CLEAN


def test_a_bad_archive_leaves_the_cache_untouched(site, tmp_path):
    last = site[0] / ARCHIVES[-1]
    last.write_bytes(last.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        fetch(tmp_path / "cache", site=site[1])
    for name in ("../out.map", "/out.map", "a\\..\\..\\out.map"):
        with zipfile.ZipFile(last, "w") as file:
            file.writestr("fine.map", MAP)
            file.writestr(name, MAP)
        with pytest.raises(InputError, match="outside"):
            fetch(tmp_path / "cache", [last])
    last.unlink()
    with pytest.raises(InputError, match="404"):
        fetch(tmp_path / "cache", site=site[1])
    assert [path.name for path in tmp_path.iterdir()] == ["site"]
