"""Gradients against differences along changes that keep the model valid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import fastgnet as fg
from tests.reference.signals import random_network


def check(solve, net, seed=0, step=1e-6):
    rng, state = np.random.default_rng(seed), solve(**net)
    cotangent = rng.normal(size=state.q.shape)
    found = state.vjp(cotangent)
    changes = [{key: net[key] * rng.normal(size=np.shape(net[key]))} for key in net if key != "resets"]
    for change in changes:
        if "batch" in net and change.keys() & {"batch", "catastrophe"}:
            change["batch"] = change.get("batch", 0 * net["batch"])
            change["batch"][..., 0] -= change["batch"].sum(-1) + change.get("catastrophe", 0)
        ends = [solve(**net | {k: net[k] + h * v for k, v in change.items()}).q for h in (step, -step)]
        predicted = sum(np.sum(getattr(found, key) * value) for key, value in change.items())
        assert_allclose(
            predicted,
            np.sum(cotangent * (ends[0] - ends[1])) / (2 * step),
            1e-6,
            1e-7,
            True,
            str(list(change)),
        )


@pytest.mark.parametrize("n", [1, 5, 11, 67])
def test_one_network(n):
    check(fg.signals.solve, random_network(n, n))


@pytest.mark.parametrize(
    "absent", ["batch", "trigger", "batch catastrophe", "batch catastrophe trigger resets"]
)
def test_with_fewer_options_and_a_saturated_queue(absent):
    net = {key: value for key, value in random_network(0, 4).items() if key not in absent.split()}
    net["arrivals_plus"][1] = 20
    check(fg.signals.solve, net)


@pytest.mark.parametrize("key", ["mu", "arrivals_plus", "p_minus", "trigger"])
def test_batches_are_summed_where_they_share_an_input(key):
    net = random_network(3, 6)
    net[key] = np.multiply.outer(np.linspace(0.5, 1, 10).reshape(5, 2), net[key])
    check(fg.signals.solve, net | {"arrivals_minus": np.outer([1, 2], net["arrivals_minus"])})


@pytest.mark.parametrize("stacked", [False, True])
def test_a_sparse_matrix_gets_its_pattern(stacked):
    net = random_network(4, 9)
    keys, mask = ("p_plus", "p_minus", "trigger"), np.random.default_rng(0).random((9, 9)) < 0.4
    net |= {key: net[key] * mask for key in keys} | {"mu": np.outer([1, 2], net["mu"])}
    given = net | {key: sparse.csr_array(net[key]) for key in keys}
    if stacked:
        net["trigger"], given["trigger"] = ([each["trigger"], each["trigger"] / 2] for each in (net, given))
    dense, found = (fg.signals.solve(**each).vjp(np.arange(9)) for each in (net, given))
    for key in keys:
        matrices = getattr(found, key)
        full = [each.toarray() for each in matrices] if stacked and key == "trigger" else matrices.toarray()
        assert_allclose(full, getattr(dense, key) * mask, 1e-9, 1e-12)
    assert_allclose(found.batch, dense.batch, 1e-9)


def test_where_sweeps_are_too_slow():
    leak = 2.0**-20
    state = fg.signals.solve(1, [[0, 1], [1 - leak, 0]], 0, [leak / 2, 0], 1, trigger=np.eye(2))
    assert_allclose(state.vjp([1, 0]).arrivals_plus, [1 / leak, (1 - leak) / leak], 1e-8)


def test_an_empty_closed_loop_has_none():
    state = fg.signals.solve(1, [[0, 1], [1, 0]], 0, [[1, 0], [0, 0]], resets=True)
    with pytest.raises(fg.InvalidModelError, match="no gradient in batch member 1"):
        state.vjp(1.0)
