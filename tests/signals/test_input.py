"""Refusals, rounded rows, labels, files and the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastgnet as fg
from fastgnet.cli import main
from tests.reference.signals import random_network

NET = random_network(0, 2)
EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
NAMES = ["web", "db"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"trigger": np.array([[0, 0.5], [0.75, 0.75]])},
            "row 1 of trigger sums to 1.5, which is more than 1",
        ),
        ({"trigger": sparse.csr_array([[0.75, 0.75], [1, 0]])}, "row 0 of trigger sums to 1.5"),
        ({"trigger": [[[0, 0], [0, 0]], [[0, 2], [1, 1]]]}, "trigger in batch member 1"),
        ({"trigger": sparse.csr_array([[0, -0.5], [0, 0]])}, r"trigger\[0, 1\] = -0.5"),
        ({"trigger": np.eye(3)}, r"trigger has shape \(3, 3\), but p_plus has 2 queues"),
        ({"p_plus": np.full((2, 2), 0.45)}, r"p_plus \+ p_minus sums to 1.25"),
        ({"batch": np.array([[0.8, 0], [0.3, 0.3]])}, r"row 1 of batch \+ catastrophe sums to 0.8"),
        ({"batch": np.ones((2, 1))}, "sums to 1.2, but it must sum to 1"),
        ({"batch": [[1], [0]], "catastrophe": 0}, "row 1 .* sums to 0, .*first column"),
        ({"batch": np.array([[0.9, -0.1], [0.8, 0]])}, r"batch\[0, 1\] = -0.1"),
        ({"batch": np.full(2, 0.4)}, r"batch has shape \(2,\): it needs a row for each of the 2 queues"),
        ({"batch": None, "catastrophe": 1.5}, "catastrophe = 1.5: it is a probability"),
        ({"catastrophe": np.ones(3)}, r"catastrophe has shape \(3,\)"),
        ({"resets": np.array([0.5, 1])}, r"resets\[0\] = 0.5: it must be true or false"),
        ({"arrivals_plus": np.empty(0)}, r"arrivals_plus has shape \(0,\)"),
        ({"arrivals_plus": np.ones((3, 2)), "mu": np.ones((4, 2))}, "do not broadcast: mu has"),
        ({"mu": np.array([1.0, -1])}, r"mu\[1\] = -1.0"),
        (
            {"mu": [1, 0], "p_minus": 0, "arrivals_minus": [[1, 1], [1, 0]]},
            r"mu\[1\] = 0.0 in batch member 1.*drain",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.signals.solve(**NET | changes)


def test_rounding_is_forgiven_and_normalize_rescales():
    exact = NET | {
        "trigger": [[0.25, 0.75], [0, 0.5]],
        "batch": [[0.5, 0.25], [1, 0]],
        "catastrophe": [0.25, 0],
    }
    rounded = {"trigger": [[0.25, 0.75 + 1e-12], [-1e-17, 0.5]], "batch": [[0.5, 0.25 - 1e-12], [1, 0]]}
    counts = {"trigger": [[1, 3], [0, 0.5]], "batch": [[2, 1], [0.5, 0]], "catastrophe": [1, 0]}
    q = fg.signals.solve(**exact).q
    assert_allclose(fg.signals.solve(**exact | rounded).q, q, 1e-11)
    assert_allclose(fg.signals.solve(**exact | counts, normalize=True).q, q, 1e-13)
    assert_allclose(fg.io.Model("signals", **exact | counts).solve(normalize=True).q, q, 1e-13)


def test_labels_are_matched_by_name():
    tables = {key: pd.Series(value, NAMES)[::-1] for key, value in NET.items() if value.ndim == 1}
    tables |= {key: pd.DataFrame(NET[key], NAMES, NAMES).iloc[::-1, ::-1] for key in ("p_minus", "trigger")}
    tables |= {
        "p_plus": pd.DataFrame(NET["p_plus"], NAMES, NAMES),
        "batch": pd.DataFrame(NET["batch"], NAMES)[::-1],
    }
    state, plain = fg.signals.solve(**tables), fg.signals.solve(**NET)
    assert state.to_frame()["q"].to_dict() == pytest.approx(dict(zip(NAMES, plain.q, strict=True)))
    assert_allclose(state.vjp(pd.Series({"db": 1, "web": 0})).trigger, plain.vjp([0, 1]).trigger)
    with pytest.raises(fg.InvalidModelError, match="row 'db' of trigger sums to 2"):
        fg.signals.solve(**tables | {"trigger": tables["trigger"].mul([5, 1], axis=0)})


def test_tables_of_edges_and_queues(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,p_plus,trigger\nweb,db,0.25,1\n")
    (tmp_path / "queues.csv").write_text(
        "name,mu,arrivals_plus,arrivals_minus,resets\ndb,4,0,1,1\nweb,3,2,1,0\n"
    )
    (tmp_path / "batch.csv").write_text("name,one,two,three\nweb,0.333,0.333,0.333\ndb,1,0,0\n")
    model = fg.load(tmp_path / "edges.csv", tmp_path / "queues.csv", batch=tmp_path / "batch.csv")
    assert model.family == "signals"
    assert model.solve().to_frame()["q"].to_dict() == pytest.approx({"web": 0.5, "db": 1.875 / 5})


def test_the_example_file_on_the_command_line(capsys):
    assert main(["solve", str(EXAMPLES / "load_balancer.json"), "--json"]) == 0
    printed, model = json.loads(capsys.readouterr().out), fg.load(EXAMPLES / "load_balancer.json")
    assert (printed["family"], model["resets"].tolist()) == ("signals", [0, 0, 1])
    assert_allclose(printed["q"][0], 9 / (8 + 4))
