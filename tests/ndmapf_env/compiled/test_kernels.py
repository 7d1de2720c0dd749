"""Compiling and caching kernels, and what must survive an upgrade of Numba or llvmlite."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from llvmlite import binding, ir

import ndmapf_env
from ndmapf_env import Delay, Instance, WrongTurn, draws
from ndmapf_env.compiled import pointers
from ndmapf_env.compiled.jit import Pinned
from planners import DeltaPolicyCBS
from tests.released import episodes
from tests.support import run_python

ROOT = Path(ndmapf_env.__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "statement",
    [
        "from ndmapf_env.near import SECOND",
        "from ndmapf_env.near import (\n    SECOND,\n)",
        "from ndmapf_env import draws, near; SECOND = near.SECOND",
        "import ndmapf_env.near as near; SECOND = near.SECOND",
        "def early(): ...\ntry:\n    from .near import SECOND\nfinally:\n    pass",
    ],
    ids=["plain", "parentheses", "module", "alias", "late and relative"],
)
def test_a_kernel_is_compiled_again_when_a_constant_changes_two_imports_away(statement, tmp_path):
    package = tmp_path / "ndmapf_env"
    shutil.copytree(ROOT / "ndmapf_env", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "near.py").write_text("from ndmapf_env.far import (FIRST)\nSECOND = FIRST + 1\n")
    (package / "user.py").write_text(
        f"from ndmapf_env.compiled.jit import kernel\n{statement}\n@kernel\ndef value():\n    return SECOND\n"
    )
    for first in (1, 22):
        (package / "far.py").write_text(f"FIRST = {first}\n")
        assert (
            int(run_python("from ndmapf_env.user import value; print(value())", tmp_path).stdout) == first + 1
        )


def test_a_kernel_is_not_compiled_again_for_a_comment_or_a_docstring(tmp_path):
    package = tmp_path / "ndmapf_env"
    shutil.copytree(ROOT / "ndmapf_env", package, ignore=shutil.ignore_patterns("__pycache__"))

    def compiles(top, docstring, text):
        (package / "user.py").write_text(
            f"{top}from ndmapf_env.compiled.jit import kernel\nSIZE = len('{text}')\n"
            f"@kernel\ndef value():\n    {docstring}\n    return SIZE\n"
        )
        return "compiling" in run_python("from ndmapf_env.user import value; value()", tmp_path).stderr

    assert compiles("", "", "#")
    assert not compiles("# It's new.\n\n", '"""So is this."""', "#")
    assert compiles("", "", "# longer")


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
    assert "set NUMBA_CACHE_DIR" in run_python(code, tmp_path, HOME=str(tmp_path / "home")).stderr


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [Delay(0.3), WrongTurn(0.1, [(0, 0)])], ids=repr)
def test_the_plain_search_runs_without_the_compiler(dynamics, tmp_path):
    instance = Instance.on_grid(["....", ".@..", "...."], [(0, 0), (0, 3)], [(0, 3), (2, 0)], dynamics)
    instance.save(tmp_path / "instance.json")
    code = (
        "import evaluation.results, ndmapf_env, planners;"
        "instance = ndmapf_env.Instance.load('instance.json');"
        "print(planners.DeltaPolicyCBS(plain=True).plan(instance).expected_cost)"
    )
    interpreted = float(run_python(code, tmp_path, NUMBA_DISABLE_JIT="1").stdout)
    assert interpreted == pytest.approx(DeltaPolicyCBS(plain=True).plan(instance).expected_cost)


@pytest.mark.parametrize("other", [np.empty(8)[::2], np.empty(4, np.float32)], ids=["strided", "float32"])
def test_the_tests_notice_a_pinned_kernel_that_gets_another_type(other):
    fill = Pinned(draws._fill)
    fill(np.uint64(0), 0, np.empty(4))
    with pytest.raises(TypeError, match="Argument 2 of _fill"):
        fill(np.uint64(0), 0, other)


# Each runs Numba with one private part renamed in its source, as a later version may do.
WITHOUT = """
import importlib.machinery
loader = importlib.machinery.SourceFileLoader
original = loader.get_code
def get_code(self, name):
    if name.startswith("numba.") and "{name}" in (source := self.get_source(name)):
        return compile(source.replace("{name}", "{name}_later"), self.path, "exec")
    return original(self, name)
loader.get_code = get_code
from ndmapf_env import draws
print(draws.uniforms(7, 1, 1)[0])
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["get_call_template", "_cache_file", "FunctionCache", "_numba_type_"])
def test_kernels_work_without_a_private_part_of_numba(name, tmp_path):
    found = run_python(WITHOUT.format(name=name), tmp_path, NUMBA_CACHE_DIR=str(tmp_path))
    assert float(found.stdout) == draws.uniforms(7, 1, 1)[0]
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(not hasattr(ir.PointerType, "is_opaque"), reason="This llvmlite has no opaque pointers.")
def test_loads_and_stores_need_no_typed_pointers():
    module, vector = ir.Module(), ir.VectorType(ir.FloatType(), 4)
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.PointerType(), ir.IntType(64)]), "copy")
    builder, (data, index) = ir.IRBuilder(function.append_basic_block()), function.args
    block = pointers.load_from(builder, pointers.offset(builder, data, ir.FloatType(), index), vector, 1)
    pointers.store_to(builder, data, block, 1)
    builder.ret_void()
    binding.parse_assembly(str(module)).verify()
    assert "*" not in str(module)


@pytest.mark.slow
def test_byte_observations_are_the_same_on_a_processor_without_ssse3(tmp_path):
    case = ("rooms", "parallel", "count", "v1", "observation=bytes")
    code = (
        f"from tests.released.episodes import digest; print(digest(*{case}));"
        "from ndmapf_env.sim.stepping import play_on_grids as kernel;"
        "print('pshuf.b' in ''.join(kernel.inspect_llvm().values()))"
    )
    found = run_python(code, ROOT, NUMBA_CPU_NAME="generic", NUMBA_CACHE_DIR=str(tmp_path))
    assert found.stdout.split() == [episodes.digest(*case), "False"]


@pytest.mark.slow
def test_a_damaged_kernel_cache_is_compiled_again(tmp_path):
    code = "from ndmapf_env import draws; print(draws.derive(1, 2))"
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def answer():
        return subprocess.run(
            [sys.executable, "-c", code], env=variables, capture_output=True, check=True
        ).stdout

    expected, files = answer(), list(tmp_path.rglob("*.nb[ic]"))
    assert files
    for file in files:
        file.write_bytes(file.read_bytes()[:-40])
    assert answer() == expected
