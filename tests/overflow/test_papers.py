"""The examples of Fleuren, Jansen, Lefeber and Nazarathy."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastgnet as fg
from asv_bench.benchmarks.baselines.overflow import algorithm_2
from fastgnet.examples import overflow_chain, overflow_grid
from tests.reference.overflow import least_exact_solution, step

both_methods = pytest.mark.parametrize("method", ["auto", "pivoting"])


def test_the_authors_rates_and_counts(outside_data):
    for case in json.loads((outside_data / "overflow_cases.json").read_text()):
        network = case["alpha"], case["mu"], case["P"], case["Q"]
        paper, auto = fg.overflow.solve(*network, method="pivoting"), fg.overflow.solve(*network)
        assert paper.linear_solves == case["iterations"] > 3 * auto.linear_solves
        assert_allclose([paper.rates, auto.rates], [case["expected_lambda"]] * 2, rtol=1e-13)
        if case["name"].startswith("grid"):
            delta, epsilon = (float(part.lstrip("deltaps")) for part in case["name"].split("_")[2:])
            ours = overflow_grid(2, delta, epsilon)
        else:
            ours = overflow_chain(10)
        for built, given in zip(ours, network, strict=True):
            assert_allclose(built, given, rtol=1e-15)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("n", [1, 2, 3, 17, 50, 100])
def test_the_chain_is_the_worst_case(n, sparse):
    network = overflow_chain(n, sparse=sparse)
    paper, auto = fg.overflow.solve(*network, method="pivoting"), fg.overflow.solve(*network)
    assert paper.linear_solves == 1 + n * (n + 1) // 2
    assert auto.linear_solves <= 1
    assert auto.overloaded.all()
    assert_allclose(auto.rates, paper.rates, rtol=1e-13)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(("m", "delta", "epsilon"), [(3, 0.3, 0.7), (5, 0.5, 0.5), (5, 0.9, 0.2), (4, 0, 0)])
def test_the_grid_against_the_plain_algorithm(m, delta, epsilon, sparse):
    rates, solves = algorithm_2(*overflow_grid(m, delta, epsilon))
    network = overflow_grid(m, delta, epsilon, sparse=sparse)
    paper = fg.overflow.solve(*network, method="pivoting")
    assert paper.linear_solves == solves
    assert_allclose([paper.rates, fg.overflow.solve(*network).rates], [rates] * 2, rtol=1e-11, atol=1e-14)


@both_methods
def test_example_3_is_not_isolated(method):
    routing = [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0.5, 0, 0.5], [0, 0, 1, 0]]
    flows = fg.overflow.solve([1, 0, 0, 0], 1, routing, method=method)
    assert flows.rates.tolist() == [2, 1, 0, 0]
    assert flows.overloaded.tolist() == [True, True, False, False]
    assert flows.lost.tolist() == [1, 0, 0, 0]
    assert flows.unique


def example_4(inflow):
    routing = np.array([[0, 0.5, 0], [0.5, 0, 0], [0.5, 0.5, 0]])
    overflow = np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0, 0, 0]])
    return np.array([inflow, 0, 0]), np.array([4 / 3, 2 / 3, 1]), routing, overflow


@both_methods
@pytest.mark.parametrize("scale", [1, 3, 0.1, 7e-100, 1.1e100])
@pytest.mark.parametrize(("inflow", "unique"), [(0.5, True), (1 - 1e-9, True), (1, False)])
def test_example_4_up_to_the_tie(method, scale, inflow, unique):
    arrivals, mu, routing, overflow = example_4(inflow)
    flows = fg.overflow.solve(scale * arrivals, scale * mu, routing, overflow, method=method)
    assert_allclose(flows.rates / scale, [4 * inflow / 3, 2 * inflow / 3, 0], rtol=1e-14)
    assert flows.unique is unique
    assert flows.undetermined.tolist() == [not unique] * 3


@both_methods
@pytest.mark.parametrize("inflow", [1 + 1e-9, 1.5, 2])
def test_example_4_has_a_solution_past_the_tie(method, inflow):
    """The paper says that it has none, but the third node loses all its overflow."""
    network = example_4(inflow)
    flows = fg.overflow.solve(*network, method=method)
    assert_allclose(flows.rates, [4 * inflow / 3 + 1, 2 * inflow / 3 + 1, inflow], rtol=1e-14)
    assert_allclose(step(flows.rates, *network), flows.rates, rtol=1e-14)
    assert flows.unique


@both_methods
def test_example_4_has_none_if_the_third_node_overflows_too(method):
    arrivals, mu, routing, overflow = example_4(2)
    overflow[2] = routing[2]
    assert least_exact_solution(arrivals, mu, routing, overflow) is None
    with pytest.raises(fg.UnstableError, match=r"no solution.*nodes 0, 1, 2"):
        fg.overflow.solve(arrivals, mu, routing, overflow, method=method)


def test_the_heat_map(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    picture = tmp_path / "map.png"
    monkeypatch.setattr(sys, "argv", ["", str(picture)])
    script = Path(__file__).parents[2] / "docs" / "examples" / "overflow_heat_map.py"
    share = runpy.run_path(str(script), run_name="__main__")["share"]
    assert picture.stat().st_size > 10_000
    assert share.shape == (101, 101)
    assert share[90, 20] == (algorithm_2(*overflow_grid(5, 0.2, 0.9))[0] >= 1).mean()
