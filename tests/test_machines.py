"""The same result whatever the processor, the place of the libraries, or the way a process began."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ndmapf_env
from evaluation import compare
from evaluation.running.libraries import is_users_file
from ndmapf_env import BatchedEnv, Delay, InstanceSampler, preset
from ndmapf_env.generators import random_map
from planners import LaCAM

ROOT = Path(ndmapf_env.__file__).parents[1]


def python(code, folder, **variables):
    env = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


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
        float(python(code, tmp_path, NPY_DISABLE_CPU_FEATURES=" ".join(umath.__cpu_dispatch__)).stdout)
        == here
    )


def test_a_kernel_is_compiled_again_when_a_constant_changes_two_imports_away(tmp_path):
    shutil.copytree(
        ROOT / "ndmapf_env", tmp_path / "ndmapf_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    package = tmp_path / "ndmapf_env"
    (package / "near.py").write_text("from ndmapf_env.far import FIRST\nSECOND = FIRST + 1\n")
    (package / "user.py").write_text(
        "from ndmapf_env.compiled.jit import kernel\nfrom ndmapf_env.near import SECOND\n"
        "@kernel\ndef value():\n    return SECOND\n"
    )
    for first in (1, 22):
        (package / "far.py").write_text(f"FIRST = {first}\n")
        assert int(python("from ndmapf_env.user import value; print(value())", tmp_path).stdout) == first + 1


def test_it_says_so_if_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        ROOT / "ndmapf_env", tmp_path / "ndmapf_env", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in [
        tmp_path / "home",
        *(file.with_name("__pycache__") for file in tmp_path.rglob("__init__.py")),
    ]:
        blocked.touch()
    code = "from ndmapf_env import draws; draws.uniforms(0, 0, 1)"
    assert "set NUMBA_CACHE_DIR" in python(code, tmp_path, HOME=str(tmp_path / "home")).stderr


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


def test_a_library_is_told_from_the_user_s_code_wherever_it_is_installed(tmp_path, monkeypatch):
    for folder in ("modules/thing-1.0.dist-info", "project/mine.egg-info"):
        (tmp_path / folder).mkdir(parents=True)
        monkeypatch.syspath_prepend((tmp_path / folder).parent)
    files = [tmp_path / "modules/thing/core.py", tmp_path / "project/evaluation.py", np.__file__, os.__file__]
    assert [is_users_file(os.path.realpath(file)) for file in files] == [False, True, False, False]


@pytest.mark.parametrize(
    "line", ["from evaluation import best", "from evaluation import score", "import evaluation"]
)
def test_a_neighbour_that_our_package_hides_is_named(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("evaluation.py").write_text("best = 0\ndef score():\n    pass\n")
    Path("agents.py").write_text(f"{line}\nclass Mine:\n    def act(self, obs): ...\n")
    with pytest.raises(ValueError, match=r"hides .*evaluation\.py\. Rename it"):
        compare({"mine": "agents.py:Mine"}, [preset("tiny")(0)], 1)
