"""The same result whatever the processor, the place of the libraries, or the way a process began."""

import multiprocessing
import os
from pathlib import Path

import numpy as np
import pytest

from evaluation import compare
from evaluation.running.libraries import is_users_file
from ndmapf_env import BatchedEnv, Delay, InstanceSampler, preset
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
