"""Networks with links at random places, solved in memory that holds rubbish, against plain NumPy."""

import sys

import numpy as np
import pytest
from scipy import sparse

import fastgnet as fg


def fill_new_arrays(monkeypatch, rubbish):
    plain = np.empty

    def empty(*arguments, **options):
        array = plain(*arguments, **options)
        array.fill(rubbish if array.dtype.kind == "f" else 1)
        return array

    for name, module in list(sys.modules.items()):
        if name.startswith("fastgnet") and vars(module).get("empty") is plain:
            monkeypatch.setattr(module, "empty", empty)
    monkeypatch.setattr(np, "empty", empty)


def random_weights(rng, n):
    """From hardly any links to all, with or without cycles, in parts that may not touch."""
    links = rng.random((2, n, n)) < rng.choice([0.5 / n, 1.5 / n, 4 / n, 0.3, 1.0])
    links = links[[0, rng.integers(2)]] & (rng.random((2, 1, 1)) < 0.9)
    parts = np.sort(rng.integers(rng.choice([1, 2, 4]), size=n))
    joined = rng.random((4, 4)) < 0.5
    links &= joined[parts[:, None], parts]
    cyclic = rng.random(4) < 0.5
    links &= np.triu(np.ones((n, n), bool), 1) | (cyclic[parts] & (parts[:, None] == parts))
    order = rng.permutation(n) if rng.random() < 0.5 else np.arange(n)
    weights = (rng.random((2, n, n)) * links)[:, order][:, :, order]
    return weights / np.maximum(weights.sum((0, 2)), 1)[:, None]


def check_one_network(seed):
    rng = np.random.default_rng(seed)
    n = int(
        rng.choice([rng.integers(1, 12), rng.integers(12, 70), rng.integers(70, 300)], p=[0.45, 0.45, 0.1])
    )
    (w_plus, w_minus), shape = random_weights(rng, n), (*[(), (3,), (11,), (43,)][rng.integers(4)], n)
    mu = 1.5 * (w_plus + w_minus).sum(1) + rng.uniform(0.5, 1, n)
    plus = rng.random(shape) * rng.choice([0.2, 2]) * (rng.random(n) < rng.choice([0.3, 1.0]))
    minus, cotangent = rng.random(shape) * rng.integers(2), rng.normal(size=shape)
    q = a = np.zeros(shape)
    for _ in range(400):
        q = np.minimum(1, (plus + q @ w_plus) / (mu + minus + q @ w_minus))
    share = (q < 1) / (mu + minus + q @ w_minus)
    for _ in range(400):
        a = share * (cotangent + a @ w_plus.T - (a * q) @ w_minus.T)

    form = [np.asarray, sparse.csr_array, lambda w: np.broadcast_to(w, (*shape, n))][
        rng.integers(2 + (n < 70))
    ]
    network = fg.GNetwork.from_weights(form(w_plus), form(w_minus), mu)
    start = rng.random(shape) if rng.random() < 0.3 else None
    state = network.solve(
        plus, minus, q0=start, method=["auto", "auto", "anderson", "newton"][rng.integers(4)]
    )
    np.testing.assert_allclose(state.q, q, rtol=2e-13, err_msg=f"seed {seed}")
    np.testing.assert_allclose(state.lambda_minus, minus + q @ w_minus, rtol=1e-12, err_msg=f"seed {seed}")
    np.testing.assert_allclose(
        network.vjp(state, cotangent).arrivals_plus, a, atol=1e-10, err_msg=f"seed {seed}"
    )
    at_once = fg.solve(mu, network.p_plus, network.p_minus, plus, minus)
    np.testing.assert_allclose(at_once.q, q, rtol=2e-13, err_msg=f"seed {seed}")


@pytest.mark.parametrize(("rubbish", "first"), [(np.nan, 0), (0.7, 150)])
def test_any_mask_in_any_memory(rubbish, first, monkeypatch):
    check_one_network(first)
    fill_new_arrays(monkeypatch, rubbish)
    for seed in range(first, first + 150):
        check_one_network(seed)
