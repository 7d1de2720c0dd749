import signal
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import psutil
import pytest

from evaluation import cli, compare, extras
from evaluation.cli.sweep import read_experiment
from evaluation.reproduce import demo
from evaluation.reproduce.paper import measured
from ndmapf_env import preset
from ndmapf_env.files.archive import read_archive, write_archive

pytestmark = pytest.mark.slow

COMMAND = Path(sys.executable).with_name("ndmapf")
AGENTS = """
import os, pathlib, time

class Still:
    def act(self, obs):
        return dict.fromkeys(obs, 0)

class Fatal(Still):
    def plan(self, instance):
        if instance.name.endswith("1"):
            os._exit(3)

class Stalls(Still):
    def plan(self, instance):
        while instance.name.endswith("2") and not os.path.exists("go"):
            pathlib.Path("stalled").touch()
            time.sleep(0.05)
"""
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}
SWEEP = """
episodes = 2
agents = [1, 2]
[[maps]]
map = "yard.map"
random = 2
[[dynamics]]
delay = [0.1, 0.5]
[[methods]]
use = "krobust"
k = 2
"""


@pytest.fixture
def ndmapf(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder with a user's files. Returns its exit code and output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "evaluation.py").write_text(AGENTS)
    (tmp_path / "yard.map").write_text("type octile\nheight 2\nwidth 4\nmap\n....\n....\n")
    (tmp_path / "yard.scen").write_text("version 1\n0 yard.map 4 2 0 0 3 0 3\n0 yard.map 4 2 3 0 0 0 3\n")

    def call(line):
        monkeypatch.setattr(sys, "argv", ["ndmapf", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        return stop.value.code, "".join(capsys.readouterr())

    return call


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


YARD = "--map yard.map --scen yard.scen --agents 2 --delay 0.2"


def test_compare_then_replay(ndmapf):
    code, output = ndmapf(
        f"compare {YARD} --methods dpcbs,quick=lns:iterations=3,independent --episodes 5 "
        "--workers 2 --out run"
    )
    episodes = pd.read_csv("run/episodes.csv")
    assert code == 0
    assert "quick" in output
    assert episodes.groupby("method")["success"].sum().tolist() == [5, 0, 5]
    assert ndmapf("replay run --method dpcbs --method independent --episode 4")[0] == 0
    assert Path("replay.gif").exists()


def test_compare_draws_starts_and_goals_on_a_map_only_if_it_is_asked_to(ndmapf):
    line = "compare --map yard.map --agents 2 --delay 0.2 --methods pibt --episodes 2 --out run"
    assert "--count" in ndmapf(line)[0]
    assert ndmapf(f"{line} --count 3")[0] == 0
    episodes = pd.read_csv("run/episodes.csv")
    assert episodes["scenario"].nunique() == 3
    assert set(episodes["agents"]) == {2}


def test_headings_and_vanishing_from_flags_and_from_a_sweep(ndmapf):
    line = "--map yard.map --agents 2 --count 2 --delay 0.1 --headings random --on-goal vanish --episodes 2"
    assert ndmapf(f"compare {line} --methods krobust:k=2 --out run")[0] == 0
    assert ndmapf("replay run --out a.json")[0] == 0
    assert '"MAPF_T"' in Path("a.json").read_text()
    Path("sweep.toml").write_text(f'headings = ["none", "random"]{SWEEP}[env]\non_goal = "vanish"')
    assert ndmapf("run sweep.toml")[0] == 0
    swept = pd.read_csv("runs/sweep/episodes.csv").query("headings and agents == 2 and delay == 0.1")
    assert swept["cost"].tolist() == pd.read_csv("run/episodes.csv")["cost"].tolist()
    assert ndmapf("verify runs/sweep")[0] == 0
    assert ndmapf(f"plan {YARD} --headings left --on-goal vanish --out a.npz")[0] == 0
    assert "bound hold" in ndmapf(f"verify a.npz {YARD} --headings left")[1]
    assert "Unknown value of headings" in ndmapf(f"plan {YARD} --headings north --out b.npz")[0]


def test_plan_then_verify(ndmapf):
    assert "proven optimal, safe" in ndmapf(f"plan {YARD} --out plan.npz --plot plan.png")[1]
    assert ndmapf(f"verify plan.npz {YARD}")[0] == 0
    assert "another instance" in ndmapf(f"verify plan.npz {YARD}5")[0]
    header, arrays = read_archive("plan.npz", "solution")
    write_archive("plan.npz", "solution", header | {"expected_cost": 7.0}, arrays)
    code, output = ndmapf(f"verify plan.npz {YARD}")
    assert code == 1
    assert "not 7.0" in output


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compare", "Name the problem"),
        ("compare --map none.map --scen yard.scen", "no such .map file"),
        (f"compare {YARD} --wrong-turn 0.7", "WrongTurn"),
        (f"compare {YARD} --methods dpcb", "Did you mean 'dpcbs'"),
        (f"compare {YARD} --methods lns:rsk=1", "Did you mean 'risk'"),
        (f"compare {YARD} --methods evaluation:Nobody", "cannot be imported"),
        ("score nowhere.py:Mine", "there is no file"),
        (f"compare {YARD} --episodes 0", "episodes must be at least 1"),
        ("compare --preset tiny --delay 0.3", "goes with --map"),
        ("compare --instance yard.map", "not valid JSON"),
        ("plan --preset tiny --time-limit 0 --out x", "timeout"),
        ("replay .", "no manifest"),
        ("paper --table 7", "--table"),
        ("fetch --zip yard.map --into here", "not a zip"),
    ],
)
def test_a_mistake_is_one_line(ndmapf, line, cause):
    message, _ = ndmapf(line)
    assert cause in message
    assert "\n" not in message


def test_a_missing_extra_is_named(ndmapf, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    assert '".[rl]"' in ndmapf("train --out x")[0]
    assert '".[cluster]"' in ndmapf("compare --preset tiny --scheduler tcp://127.0.0.1:1")[0]


def test_a_sweep_crosses_its_lists(ndmapf):
    Path("sweep.toml").write_text(SWEEP)
    assert ndmapf("run sweep.toml")[0] == 0
    episodes = pd.read_csv("runs/sweep/episodes.csv")
    assert episodes.groupby(["agents", "delay"]).size().tolist() == [4] * 4
    assert episodes["instance"].nunique() == 8


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("episodes", "epsiodes", "Did you mean 'episodes'"),
        ("delay", "dealy", r"dynamics\[0\].*Did you mean 'delay'"),
        ("k = 2", "time_limt = 2", "Did you mean 'time_limit'"),
        ("[0.1, 0.5]", "[0,1]", "line 8.*decimal comma"),
        ("[0.1, 0.5]", "1.5", "between 0 and 1"),
        ("random = 2", "", "either scenarios or random"),
    ],
)
def test_a_sweep_s_mistakes_are_named_before_any_work(ndmapf, old, new, cause):
    Path("sweep.toml").write_text(SWEEP.replace(old, new))
    with pytest.raises(ValueError, match=f"sweep.toml.*{cause}"):
        read_experiment("sweep.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sweep_loads_however_it_was_saved(ndmapf, encoding):
    text = "# é\n" + SWEEP.replace("episodes", "Episodes").replace("0.5", '"0,5"').replace("k =", "  K =")
    Path("sweep.toml").write_bytes(text.replace("\n", " \r\n").encode(encoding))
    plan = read_experiment("sweep.toml")
    assert (plan.episodes, plan.methods["krobust"].options, plan.instances[-1].graph.dynamics[0].p) == (
        2,
        {"k": 2},
        0.5,
    )


def test_a_dying_worker_costs_one_job(ndmapf):
    code, output = ndmapf(
        "compare --preset tiny --count 3 --methods evaluation:Fatal,independent --episodes 1 --out run"
    )
    assert pd.read_csv("run/jobs.csv")["status"].tolist() == ["solved", "error"] + ["solved"] * 4
    assert "its worker died" in output
    assert code == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_the_same_command_resumes_after_ctrl_c_and_after_a_kill(ndmapf):
    line = (
        "compare --preset tiny --count 4 --methods pibt,evaluation:Stalls --episodes 3 --max-cycles 20 --out"
    )
    for stop in (signal.SIGINT, signal.SIGKILL):
        process = subprocess.Popen(
            [COMMAND, *line.split(), "run"],
            stderr=subprocess.PIPE,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        wait_for(lambda started=process: Path("stalled").exists() or started.poll() is not None)
        workers = psutil.Process(process.pid).children()
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate(timeout=60)[1]
        assert process.returncode != 0
        assert all(
            worker.status() == psutil.STATUS_ZOMBIE for worker in psutil.wait_procs(workers, timeout=1)[1]
        )
        assert len(list(Path("run/jobs").glob("*.npz"))) == 5
        Path("stalled").unlink()
    Path("go").touch()
    assert ndmapf(f"{line} run")[0] == ndmapf(f"{line} fresh")[0] == 0
    assert Path("run/episodes.csv").read_bytes() == Path("fresh/episodes.csv").read_bytes()


def test_a_dask_cluster_gives_the_same_episodes_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    mark = tmp_path / "killed"

    class Saboteur:
        def act(self, obs):
            if not mark.exists():
                mark.touch()
                psutil.Process().kill()
            return dict.fromkeys(obs, 1)

    given = {
        "methods": {"mine": Saboteur(), "pibt": "pibt"},
        "instances": [preset("tiny")(at) for at in range(4)],
        "episodes": 3,
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOCAL) as cluster:
        spread = compare(**given, scheduler=cluster.scheduler_address).episodes
    assert mark.exists()
    assert spread["solved"].all()
    pd.testing.assert_frame_equal(spread, compare(**given).episodes)


@pytest.mark.filterwarnings("ignore:(fatal|stuck) failed")
@pytest.mark.parametrize("job_time_limit", [None, 15])
def test_a_method_that_kills_its_dask_worker_fails_alone(job_time_limit):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")

    class Fatal:
        def act(self, obs):
            psutil.Process().kill()

    patient = {"distributed.deploy.lost-worker-timeout": "600s", "distributed.scheduler.allowed-failures": 0}
    with (
        dask.config.set(patient),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **LOCAL) as cluster,
    ):
        given = {"scheduler": cluster.scheduler_address, "job_time_limit": job_time_limit}
        jobs = compare({"fatal": Fatal(), "independent": "independent"}, [preset("tiny")(0)], 2, **given).jobs
    assert jobs["status"].tolist() == ["error", "solved"]


@pytest.mark.parametrize(
    "line",
    [
        f"plan {YARD} --out mine",
        f"plan {YARD} --out plan.npz --plot mine",
        "demonstrations --preset tiny --episodes 1 --method independent --out mine",
        "replay run --out mine",
        "bench cbs --out mine",
    ],
)
def test_no_command_overwrites_a_file_that_it_did_not_write(ndmapf, line):
    ndmapf(
        "compare --preset tiny --count 1 --methods independent --episodes 1 --out run"
        if "replay" in line
        else "--version"
    )
    Path("mine").write_text("my notes")
    assert "mine" in ndmapf(line)[0]
    assert Path("mine").read_text() == "my notes"
    Path("mine").unlink()
    assert "bench" in line or ndmapf(line)[0] == ndmapf(line)[0] == 0


def test_pogema_s_scenarios_and_long_stalls_can_be_named(ndmapf):
    Path("maps.yaml").write_text("lane: |-\n  .@.\n")
    Path("set.yaml").write_text(
        "environment: {collision_system: soft, on_target: nothing}\n"
        "scenarios:\n  a: {map_name: lane, seed: 3, agents_xy: [[0, 0]], targets_xy: [[0, 2]]}\n"
    )
    output = ndmapf("plan --pogema set.yaml --scen lane-3 --delay 0.5 --extra 1-3 --out plan.npz")[1]
    assert "Expected cost 4.000000" in output  # Each of two moves takes 1 + 0.5 × 2.
    Path("sweep.toml").write_text(
        'pogema = "set.yaml"\nagents = 1\n[dynamics]\ndelay = 1\nextra = [2, 2]\n[methods]\nuse = "lacam"'
    )
    assert ndmapf("run sweep.toml")[0] == 0
    assert set(pd.read_csv("runs/sweep/episodes.csv")["cost"]) == {6}


def test_the_version_is_printed(ndmapf):
    assert ndmapf("--version") == (0, f"ndmapf {version('ndmapf')}\n")


def test_the_paper_s_two_protocols():
    rows = [
        ("a", "x", True, True, 10),
        ("a", "y", True, False, 30),
        ("b", "x", True, True, 12),
        ("b", "y", False, False, None),
    ]
    episodes = pd.DataFrame(rows, columns=["method", "instance", "solved", "success", "cost"])
    assert measured(episodes, per_method=False).to_numpy().tolist() == [[1, 10, 1], [1, 12, 1]]
    assert measured(episodes, per_method=True).to_numpy().tolist() == [[0.5, 20, 2], [0.5, 12, 1]]


def test_paper_and_bench_run_on_the_benchmark(ndmapf, data):
    code, output = ndmapf(f"paper --data {data} --table 2 --scenarios 1 --episodes 2")
    assert code == 0
    assert "(57.05)" in output
    assert output.count("PolicyLNS") == 3
    code, output = ndmapf("bench cbs --only grid-mixed/10/0.5 --scenarios 1")
    assert code == 0
    assert output.count(" 62.00") == 2


@pytest.mark.parametrize(("suite", "row"), [("lifelong", "mazes/8/0/pibt"), ("pogema", "mazes/32/0/pibt")])
def test_bench_runs_on_pogema_s_sets(ndmapf, pogema, suite, row):
    code, output = ndmapf(f"bench {suite} --pogema {pogema} --only {row}")
    assert code == 0
    assert "128/128" in output
    assert "--pogema" in ndmapf(f"bench {suite}")[0]
    *_, cost, _, throughput, _, _, _ = output.splitlines()[-1].split()
    assert (cost == "-", throughput == "-") == (suite == "lifelong", suite == "pogema")


def test_the_demo_shows_the_three_tracks_a_proven_optimum_and_a_wrong_model(ndmapf, monkeypatch):
    monkeypatch.setattr(demo, "SHOWCASES", [showcase._replace(instances=2) for showcase in demo.SHOWCASES])
    code, output = ndmapf("demo --episodes 1 --out run")
    _, first, _, second, _, _, _ = output.split("\n\n")
    assert code == 0
    assert "proved its policies optimal on 2" in output
    score = pd.read_csv("run/summary.csv", index_col="method").loc["Independent", "score"]
    assert first.split()[2] == "score"
    assert f"Independent offline {score:.2f} [" in " ".join(first.split())
    assert all(track in second for track in ("offline", "local", "team"))
    assert Path("run/episodes.csv").exists()
    assert Path("run/obstacles/report.html").exists()
    collisions = pd.read_csv("run/wrong-model/episodes.csv").groupby("method")["collisions"].sum()
    assert collisions["DeltaPolicyCBS"] > 0 == collisions["LaCAM"] == collisions["Careful"]


def test_score_sets_a_method_beside_the_baselines_of_the_quick_suite(ndmapf):
    code, output = ndmapf("score ppo --workers 2")
    assert code == 0
    assert "One-shot score on quick-v2" in output
    assert output.index("Within the local track") < output.index("grid-mixed")
    assert "mode: count" in output
    assert "maze-lifelong" in output
    scores = pd.read_csv("runs/score-1/summary.csv", index_col="method")["score"]
    assert scores["ppo"] == pytest.approx(scores["PPO"], abs=0.01)
    assert scores["LaCAM"] > scores["ppo"] > 0
    assert "standard" in ndmapf("score evaluation.py:Still --suite large")[0]
    assert not Path("runs/score-2").exists()


def test_trainings_that_share_a_label_are_scored_under_it(ndmapf):
    code, output = ndmapf("score mine=pibt:seed=1 mine=pibt:seed=2 --task grid-mixed --out run")
    assert code == 0
    assert "x 2 trainings" in output
    assert "mine" in set(pd.read_csv("run/summary.csv")["method"])


def test_the_env_benchmark_runs(ndmapf):
    code, output = ndmapf("bench --time-limit 0.01")
    assert code == 0
    assert "1000 agents, batched" in output
