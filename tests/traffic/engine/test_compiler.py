import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

KERNEL = """
from nmjax.traffic.engine.compiler import kernel
from callee import factor

@kernel
def scaled(x):
    return factor() * x
"""
CALLEE = """
from nmjax.traffic.engine.compiler import inlined

@inlined
def factor():
    return {}
"""


@pytest.fixture
def load_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "caller.py").write_text(KERNEL)

    def load(factor):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor))
        for name in "callee", "caller":
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
            spec.loader.exec_module(sys.modules[name])
        kernel = sys.modules["caller"].scaled
        return kernel(1), kernel.stats.cache_hits.total()

    return load


def test_a_kernel_is_cached_until_a_callee_in_another_file_changes(load_kernel):
    assert [load_kernel(factor) for factor in (2, 2, 3)] == [(2, 0), (2, 1), (3, 0)]


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache with XDG_CACHE_HOME")
@pytest.mark.parametrize(("home", "hits"), [("home", 1), ("__pycache__", 0)])
def test_a_folder_that_cannot_be_written(load_kernel, tmp_path, monkeypatch, home, hits):
    # A file in place of the folder stops even root from writing there.
    (tmp_path / "__pycache__").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / home))
    assert [load_kernel(2), load_kernel(2)] == [(2, 0), (2, hits)]


def test_no_kernel_reads_or_writes_out_of_bounds():
    here = Path(__file__).parent
    files = [
        here / "test_hierarchy.py",
        *(
            here.parent / f"test_{n}.py"
            for n in ("assignment", "result", "classes_and_turns", "estimation")
        ),
    ]
    congested = f"{here.parent / 'test_published.py'}::test_a_very_congested_network_converges"
    files.append(f"{here.parent / 'test_elastic.py'}::test_each_class_has_its_own_elasticity")
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *files, congested]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
