"""The controller and the simulator."""

import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastgnet as fg
from fastgnet.productform import BirthDeath, ClosedJackson, Controller, PartiteCSMA, ProductForm, simulate

CASES = {
    "birth-death": (BirthDeath([1, 2, 1, 3]), [0.8, 0.5, 0.3, 0.1]),
    "closed": (ClosedJackson([[0.2, 0.3, 0.5], [1, 0, 0], [0.3, 0.7, 0]], 10), [-2, -3, -5]),
    "csma": (PartiteCSMA([2, 3, 4]), [0.5, 0.6, 1]),
    "csma, one rate": (PartiteCSMA([2, 3, 4], "common"), [2.5]),
}
each_model = pytest.mark.parametrize(("model", "target"), CASES.values(), ids=CASES)


def test_the_update_rule_and_its_bounds():
    controller = Controller(
        [1, 2], [0, 9], step=lambda n: 1 / n, period=lambda n: n * n, lower=-1, upper=[np.inf, 3]
    )
    assert controller.parameters.tolist() == [0, 3]
    assert controller.update([0.5, 3]).tolist() == [0.5, 2]
    assert (controller.step, controller.period) == (0.5, 4)
    assert controller.update([9, 1]).tolist() == [-1, 2.5]


def test_exact_observations_lead_to_the_fit():
    model, target = CASES["csma"]
    controller = pickle.loads(pickle.dumps(Controller(target, step=0.5)))
    for _ in range(1000):
        controller.update(model.aggregates(controller.parameters))
    assert_allclose(controller.parameters, model.fit(target).parameters, atol=1e-8)


@each_model
def test_fixed_rates_give_the_product_form_averages(model, target):
    r = model.fit(target).parameters
    run = simulate(model, target, 40, period=lambda n: 1e4, lower=r, upper=r, seed=1)
    assert (np.abs(run.observed.mean(0) - target) < 4.5 * run.observed.std(0) / 40**0.5).all()


@each_model
def test_the_online_algorithm_converges(model, target):
    errors = np.abs(simulate(model, target, seed=2).history - model.fit(target).parameters).max(1)
    assert errors[-1] < 0.04 < 0.1 < errors[0]


def test_a_seed_fixes_the_path():
    first, again, other = (simulate(*CASES["closed"], 20, seed=seed).history for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_an_unachievable_target_needs_bounds():
    model = CASES["csma, one rate"][0]
    with pytest.raises(fg.productform.UnachievableError):
        simulate(model, 5)
    assert simulate(model, 5, 50, upper=1, seed=0).parameters.tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"max_events": 50_000}, "max_events = 50000"), ({"step": 1e9}, "range of float64")],
)
def test_a_runaway_stops(options, message):
    with pytest.raises(fg.ConvergenceError, match=message) as caught:
        simulate(*CASES["closed"], seed=0, **options)
    assert 0 < caught.value.result.events <= 50_000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Controller([1, np.nan]), "target"),
        (lambda: Controller([1], lower=1, upper=0), "above upper"),
        (lambda: Controller([1], lower=np.inf), "lower"),
        (lambda: Controller([1], step=0), "step"),
        (lambda: Controller([1], step=lambda n: -1).update(1), r"step\(1\)"),
        (lambda: Controller([1, 2]).update([1, 2, 3]), "observed has shape"),
        (lambda: simulate(ProductForm([0, 1]), 0.5), "no transitions"),
        (lambda: simulate(*CASES["csma"], seed="x"), "seed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        call()


def test_the_example(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path / "online.png")])
    runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "online_control.py"))
    assert (tmp_path / "online.png").stat().st_size > 10_000
