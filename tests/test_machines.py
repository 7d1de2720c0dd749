"""The same result whatever the processor, the place of the libraries, or the way a process began."""

import io
import multiprocessing
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from evaluation import compare
from evaluation.running.methods import parse_method
from ndmapf_env import BatchedEnv, Delay, Instance, InstanceSampler, parallel_env, preset
from ndmapf_env.generators import random_map
from planners import LaCAM
from tests.support import run_python

pytestmark = pytest.mark.slow


def test_a_plan_does_not_depend_on_how_the_processor_sorts(tmp_path):
    """Without its vector routines NumPy sorts as it does on Arm, and breaks ties otherwise."""
    umath = pytest.importorskip("numpy._core._multiarray_umath")
    instance = InstanceSampler(random_map(24, 24), 64, Delay(0.2))(0)
    instance.save(tmp_path / "crowd.json")
    here = compare({"m": LaCAM(iterations=20)}, [instance], 1).episodes["cost"][0]
    code = (
        "from evaluation import compare; from ndmapf_env import Instance;"
        "print(compare({'m': 'lacam:iterations=20'}, [Instance.load('crowd.json')], 1).episodes['cost'][0])"
    )
    assert (
        float(run_python(code, tmp_path, NPY_DISABLE_CPU_FEATURES=" ".join(umath.__cpu_dispatch__)).stdout)
        == here
    )


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="There is no fork here.")
@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_threaded_batch_steps_in_a_forked_process():
    batch, actions = BatchedEnv("tiny", 2, threads=2), np.zeros((2, 4), int)
    batch.reset(seed=0)
    batch.step(actions)
    child = multiprocessing.get_context("fork").Process(target=batch.step, args=(actions,))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.parametrize(
    "line", ["from evaluation import best", "from evaluation import score", "import evaluation"]
)
def test_a_neighbour_that_our_package_hides_is_named(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("evaluation.py").write_text("best = 0\ndef score():\n    pass\n")
    Path("agents.py").write_text(f"{line}\nclass Mine:\n    def act(self, obs): ...\n")
    with pytest.raises(ValueError, match=r"hides .*evaluation\.py\. Rename it"):
        compare({"mine": "agents.py:Mine"}, [preset("tiny")(0)], 1)


@pytest.mark.parametrize("seed", [None, 3])
@pytest.mark.parametrize("make", [lambda: parallel_env("tiny"), lambda: BatchedEnv("tiny", 2)])
def test_forked_copies_share_their_episodes_only_if_the_env_was_seeded(make, seed, monkeypatch):
    env = make()
    env.reset(seed=seed)
    env.reset()
    sim = env._sim
    before = sim.state.episodes.copy(), sim._drawn_in.copy()
    seeds = set()
    for process in (-1, -2):
        monkeypatch.setattr(os, "getpid", lambda process=process: process)
        sim.state.episodes[:], sim._drawn_in = before[0], before[1].copy()
        env.reset()
        seeds.add(tuple(sim.state.episodes["seed"].tolist()))
    assert len(seeds) == (2 if seed is None else 1)


@pytest.mark.skipif(sys.platform == "win32", reason="It has no such limit.")
@pytest.mark.parametrize("hard_limit_has_room", [True, False])
def test_workers_keep_within_the_limit_on_open_files(hard_limit_has_room, tmp_path):
    code = f"""
import psutil, resource
from evaluation.running.workers import in_processes
soft = psutil.Process().num_fds() + 20
hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1] if {hard_limit_has_room} else soft + 10
resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
print(sorted(result for _, result in in_processes(abs, range(3), 3)))
"""
    done = run_python(code, tmp_path)
    assert done.stdout.strip() == "[0, 1, 2]"
    assert ("ulimit -n" in done.stderr) != hard_limit_has_room


def test_a_job_s_method_holds_no_path_class():
    method = parse_method("pibt:seed=1")
    assert b"pathlib" not in pickle.dumps(method)
    assert pickle.loads(pickle.dumps(method)) == method


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_frames_and_tables_print_in_any_encoding(encoding, monkeypatch):
    instance = Instance.on_grid(["..."], [(0, 0)], [(0, 2)], Delay(1.0))
    results = compare({"策略 ✓": "independent"}, [instance], 1, progress=False)
    env = parallel_env(instance, render_mode="ansi")
    env.reset()
    env.step({"agent_0": 4})
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    print(env.render(), results.to_text(all_columns=True))
    assert ("→" if encoding == "cp932" else ">") in sys.stdout.buffer.getvalue().decode(encoding)
