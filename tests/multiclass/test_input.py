"""Refusals, rounded rows, labels, files and the command line."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

import fastgnet as fg
from fastgnet.cli import main
from tests.reference.signals import random_classes
from tests.signals.test_input import EXAMPLES

NET = random_classes(0, 2, 3, 2)
QUEUES, CLASSES = ["web", "db"], ["gold", "silver", "bronze"]
OVERFULL = NET["p_plus"] * (1 + 2.0 * (np.arange(6) == 5).reshape(2, 3, 1, 1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"p_plus": OVERFULL}, r"row \(1, 2\) of p_plus \+ p_minus sums to 1.6"),
        ({"p_minus": -NET["p_minus"]}, r"p_minus\[0, 0, 0, 0\] = -"),
        ({"p_plus": np.zeros((6, 6))}, r"p_plus has shape \(6, 6\): it needs \(..., N, C, N, C\)"),
        ({"mu": NET["mu"].T.copy()}, r"mu has shape \(3, 2\): it needs \(..., 2, 3\)"),
        ({"arrivals_minus": np.ones((2, 3))}, "arrivals_minus has shape .*class of signal"),
        ({"kill": np.ones((2, 3, 2))}, r"kill has shape \(2, 3, 2\): it needs \(..., 2, 2, 3\)"),
        ({"kill": np.full((2, 2, 3), 1.5)}, r"kill\[0, 0, 0\] = 1.5: it is a probability"),
        ({"discipline": "fcfs"}, "discipline = 'fcfs' is not one of 'ps', 'lifo', 'fifo'"),
        ({"discipline": None}, "discipline = None"),
        ({"discipline": ["ps", 1]}, r"discipline\[1\] = 1"),
        ({"discipline": ["ps"]}, "discipline has 1 entries for 2 queues"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.multiclass.solve(**NET | changes)


def test_normalize_divides_only_the_rows_above_one():
    sums = np.maximum(OVERFULL.sum((2, 3), keepdims=True) + 0.4, 1)
    q = fg.multiclass.solve(**NET | {"p_plus": OVERFULL / sums, "p_minus": NET["p_minus"] / sums}).q
    assert_allclose(fg.multiclass.solve(**NET | {"p_plus": OVERFULL}, normalize=True).q, q, 1e-13)
    assert_allclose(fg.io.Model("multiclass", **NET | {"p_plus": OVERFULL}).solve(normalize=True).q, q, 1e-13)


def test_labels_are_matched_by_name():
    tables = NET | {
        "mu": pd.DataFrame(NET["mu"], QUEUES, CLASSES),
        "arrivals_plus": pd.DataFrame(NET["arrivals_plus"], QUEUES, CLASSES).iloc[::-1, ::-1],
        "arrivals_minus": pd.DataFrame(NET["arrivals_minus"], QUEUES)[::-1],
    }
    state = fg.multiclass.solve(**tables)
    assert state.names == ("web", "db")
    assert state.to_frame()["q"]["db", "gold"] == pytest.approx(fg.multiclass.solve(**NET).q[1, 0])
    with pytest.raises(fg.InvalidModelError, match=r"queue 'db' has no product form.*class '(gold|silver)'"):
        fg.multiclass.solve(**tables, discipline=pd.Series({"db": "fifo", "web": "ps"}))
    with pytest.raises(fg.InvalidModelError, match=r"row \('db', 'bronze'\)"):
        fg.multiclass.solve(**tables | {"p_plus": OVERFULL})


def test_arrays_of_other_programs_keep_their_axes(tmp_path):
    savemat(tmp_path / "net.mat", NET)
    np.savez(tmp_path / "net.npz", **NET, discipline=["ps", "lifo"])
    for name in ("net.mat", "net.npz"):
        assert_allclose(fg.load(tmp_path / name).solve().q, fg.multiclass.solve(**NET).q, 1e-13)


def test_the_example_file_on_the_command_line(capsys):
    command = ["solve", str(EXAMPLES / "two_classes.json"), "--json"]
    assert main(command) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["q"][0], [2 / 10, 1 / 4])
    assert main([*command, "discipline=fifo,ps"]) == 3
    assert "'web' has no product form" in capsys.readouterr().err
