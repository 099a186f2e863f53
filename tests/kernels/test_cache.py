"""The compile cache, tried on a copy of the kernel package in fresh processes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fastgnet_kernels

pytestmark = pytest.mark.slow

CALLEE = "from fastgnet_kernels.compile import inner\n\n@inner\ndef scale(x):\n    return {} * x\n"
CALLER = """
from fastgnet_kernels.callee import scale
from fastgnet_kernels.compile import inner, kernel

@inner
def apply(function, x):
    return function(x)

@kernel
def entry(x):
    return apply(scale, x)
"""
PROGRAM = "from fastgnet_kernels.caller import entry; print(entry(1), sum(entry.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    copy = tmp_path / "fastgnet_kernels"
    shutil.copytree(
        Path(fastgnet_kernels.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "callee.py").write_text(CALLEE.format(2))
    (copy / "caller.py").write_text(CALLER)
    return copy


def run(package, **settings):
    """The kernel's answer, and whether it came from the cache."""
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "FASTGNET_"))
    }
    environment = {**inherited, "XDG_CACHE_HOME": str(package.parent / "home"), **settings}
    command = [sys.executable, "-B", "-W", "error", "-c", PROGRAM]
    answer, hits = subprocess.check_output(command, cwd=package.parent, env=environment, text=True).split()
    return int(answer), hits == "1"


def test_a_change_to_a_callee_in_another_file_recompiles(package):
    assert run(package) == (2, False)
    assert run(package) == (2, True)
    (package / "callee.py").write_text(CALLEE.format(3))
    assert run(package) == (3, False)
    assert len(list(package.rglob("*.kernel"))) == 1


def test_other_compiler_settings_and_damaged_files_recompile(package):
    run(package)
    (stored,) = package.rglob("*.kernel")
    stored.write_bytes(stored.read_bytes()[:-9])
    assert run(package) == (2, False)
    assert run(package, NUMBA_BOUNDSCHECK="1") == (2, False)
    assert run(package, NUMBA_CPU_NAME="generic") == (2, False)


def test_a_read_only_install_uses_the_home_folder_and_then_no_cache(package):
    # A file in the folder's place stops even the superuser from writing.
    (package / "__pycache__").touch()
    assert [run(package), run(package)] == [(2, False), (2, True)]
    assert run(package, XDG_CACHE_HOME=str(package / "__pycache__")) == (2, False)


def test_the_cache_can_be_turned_off(package):
    assert run(package, FASTGNET_NO_CACHE="1") == (2, False)
    assert not list(package.parent.rglob("*.kernel"))
