"""Threads, forks, read-only installs and long loops."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.hardening.case import assert_same, each, numbers_of
from tests.hardening.fronts import CASES
from tests.hardening.scenarios import at_once

ROOT = Path(__file__).parents[2]


def _run(scenario, folder=ROOT, **changes):
    environment = {name: value for name, value in (os.environ | changes).items() if value is not None}
    command = [sys.executable, "-m", "tests.hardening.scenarios", scenario]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True, timeout=900)


@each(case for case in CASES if "update" not in case.name)
def test_eight_threads_share_a_new_object(case):
    function, arguments = case.function(), case.fresh()
    for found in at_once(lambda _: numbers_of(case.call(function, arguments))):
        assert_same(found, case.expected, 1e-13)


@each(case for case in CASES if case.owner and case.batched)
def test_threads_that_ask_different_things_do_not_mix_them(case):
    name, function = case.batched[0], case.function()
    factors = [1 / (1 + thread) if name == "q" else 1 + thread for thread in range(8)]
    if name == "target":
        factors = [1] * 8

    def ask(function, thread):
        value = [case.arguments[name] * factors[thread]] * (1 + thread % 3)
        return numbers_of(case.call(function, case.fresh() | {name: value}))

    for thread, found in enumerate(at_once(lambda thread: ask(function, thread))):
        assert_same(found, ask(case.function(), thread), 1e-11)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_after_a_fork_from_a_parent_that_used_workers():
    _run("fork")


@pytest.mark.slow
def test_unaligned_and_byte_swapped_arrays():
    _run("raw_bytes")


@pytest.mark.slow
def test_threads_compile_into_an_empty_cache(tmp_path):
    _run("compile_at_once", NUMBA_CACHE_DIR=str(tmp_path), FASTGNET_NO_CACHE=None)
    assert {path.suffix for path in (tmp_path / "fastgnet").iterdir()} == {".kernel", ".claim"}


@pytest.mark.slow
def test_a_read_only_install_with_no_home(tmp_path):
    for package in ("fastgnet", "kernels/fastgnet_kernels", "tests/hardening"):
        target = tmp_path / package.removeprefix("kernels/")
        shutil.copytree(ROOT / package, target, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "tests" / "__init__.py").touch()
    # A file in the place of a folder stops even the superuser, whom permissions do not.
    for folder in [path for path in tmp_path.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    before = sorted(tmp_path.rglob("*"))
    hidden = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    assert Path(_run("compile_at_once", tmp_path, **hidden).strip()).is_relative_to(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.slow
def test_memory_is_flat_over_a_million_calls():
    _run("million_calls")
