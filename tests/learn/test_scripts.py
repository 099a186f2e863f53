import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.learn.test_traffic import OD, ROUTING

pytestmark = pytest.mark.slow


def table(monkeypatch, capsys, script, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / script), run_name="__main__")
    return [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]


def test_learning_scores(monkeypatch, capsys):
    [[name, *cells]] = table(monkeypatch, capsys, "learning_scores.py", "iris")
    assert name == "iris"
    assert min(float(cell.split()[0]) for cell in cells) > 0.9


@pytest.mark.parametrize(("mode", "rows"), [((), 10), (("validate",), 14)])
def test_traffic_scores(monkeypatch, capsys, tmp_path, mode, rows):
    np.savez(tmp_path / "traffic.npz", routing=ROUTING, od=np.tile(OD, (2, 1)))
    found = table(monkeypatch, capsys, "traffic_scores.py", str(tmp_path / "traffic.npz"), *mode)
    assert len(found) == rows
    assert all(0.05 < float(row[1].split()[0]) < 0.6 for row in found)
