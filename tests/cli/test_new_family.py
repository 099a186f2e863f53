"""A family needs its own folder and one line in the list, and nothing else."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import fastgnet as fg
from fastgnet._core import records
from fastgnet._families import FAMILIES

SOLVER = """
from fastgnet._core.options import check_tol

calls = []

def solve(arrivals, mu, idle, *, tol=1e-9):
    calls.append(check_tol(tol))
    return arrivals.sum(0) / mu + idle
"""
# Other families have an `arrivals` that is a vector or a process, and an `idle` that is a word.
RECORD = """
import numpy as np

import fastgnet as fg
from fastgnet._core.records import Kind, ModelType, Record
from fastgnet._core.report import Report, Table, labels

def report(run):
    load = run.model.solve(**run.options)
    columns = {"desk": labels(run.names, len(load)), "load": load}
    return Report({"load": load}, lambda: columns, ["Toy desks", Table(columns, "desk")])

def solve(values, **options):
    return fg.toy.solve(**values, **options)

keys = Kind.MATRIX.of("arrivals") | Kind.VECTOR.of("mu idle")
RECORD = Record(
    {"desks": ModelType(keys, {}, solve, report, options=("tol",), named=("arrivals",))},
    {"toy": lambda: fg.toy.solve(np.eye(1), 1, 0, tol=0.5)},
)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    folder = tmp_path / "more" / "toy"
    folder.mkdir(parents=True)
    (folder / "__init__.py").write_text(SOLVER)
    (folder / "_family.py").write_text(RECORD)
    monkeypatch.setattr(fg, "__path__", [*fg.__path__, str(folder.parent)])
    monkeypatch.setitem(FAMILIES, "toy", ("toy",))
    yield
    records._record.cache_clear()
    sys.modules.pop("fastgnet.toy", None)
    vars(fg).pop("toy", None)


@pytest.mark.usefixtures("toy")
@pytest.mark.parametrize("suffix", [".json", ".npz"])
def test_a_new_family_is_loaded_saved_solved_reported_and_warmed(run, suffix):
    Path("desks.json").write_text('{"arrivals": [[1, 2], [0, 1]], "mu": [2, 4], "idle": [0, 0.125]}')
    fg.save(f"saved{suffix}", fg.load("desks.json"), names=["left", "right"])
    assert ("toy" in dir(fg), "fastgnet.toy" in sys.modules) == (True, False)

    code, out, _ = run("solve", f"saved{suffix}", "--tol", "0.25", "-o", "out.csv")
    assert (code, out.splitlines()[0]) == (0, "Toy desks")
    assert Path("out.csv").read_text().split() == ["desk,load", "left,0.5", "right,0.875"]
    Path("idle.csv").write_text("1\n2\n")
    assert json.loads(run("solve", f"saved{suffix}", "idle=idle.csv", "--json").out)["load"] == [1.5, 2.75]
    assert [run("solve", "desks.json", *bad).code for bad in (["--tol=2"], ["--max-iter=2"])] == [2, 2]
    assert run("warmup", "toy").code == 0
    assert fg.toy.calls == [0.25, 1e-9, 0.5]


def test_reading_a_file_loads_no_solver(tmp_path):
    (tmp_path / "p.csv").write_text("0.9,0.1\n0.5,0.5\n")
    program = (
        "import sys, fastgnet as fg; print(*{'numpy', 'fastgnet._core.records'} & set(sys.modules));"
        "fg.load('p.csv'); print(*[name for name in sys.modules if 'numba' in name or 'kernels' in name])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).split() == []


def test_no_two_families_claim_one_name():
    for field in ("types", "warmups"):
        names = [name for record in records.records() for name in getattr(record, field)]
        assert len(names) == len(set(names))
