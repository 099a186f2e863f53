"""Small problems that between them reach every kernel. A test fails if one is missed."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

import fastgnet as fg


def gnetwork() -> None:
    mu, p_plus, p_minus, arrivals, _ = example = fg.examples.convex(3)
    for method in ("auto", "anderson", "fourneau", "newton", "newton_z", "fixed_point"):
        fg.solve(*example, method=method, tol=1e-9)
    fg.solve(mu, np.triu(p_plus, 1), 0.0, arrivals, method="feedforward")
    fg.solve(mu, (1 - 1e-9) * np.roll(np.eye(3), 1, 1), 0 * p_minus, 1e-10)
    network = fg.GNetwork(mu, p_plus, p_minus)
    for inputs in (arrivals, [arrivals, arrivals]):
        network.vjp(network.solve(inputs, max_iter=1000), 1.0)
        network.solve(inputs)
    # Threads share only a large network.
    fg.solve(*fg.examples.convex(512), workers=2)


def sparse() -> None:
    from fastgnet_kernels.gnetwork.sparse.tiles import fetch_flows

    # Only millions of queues reach this one, so it is given an empty range.
    places, none = np.zeros((1, 1), np.int64), np.zeros(1)
    fetch_flows((places, np.zeros(1, np.uint32), none), places, none, none, 0, 0)
    # Threads share only a large network, and use other kernels for it.
    fg.solve(*fg.examples.sparse_case("A", 2**15, 2), workers=2)
    fg.solve(*fg.examples.sparse_tandem(100))
    for method in ("anderson", "fourneau", "fixed_point"):
        fg.solve(*fg.examples.sparse_case("C", 100), method=method, throw=False)
    # An overloaded ring, cut short and then solved, reaches the crude bounds and the saturated queues.
    ring = fg.examples.sparse_ring(100)._replace(arrivals_plus=5 * np.eye(100)[0])
    for steps in (1, None):
        fg.solve(*ring, method="newton", max_iter=steps, throw=False)
    for example in (fg.examples.sparse_case("C", 1500), fg.examples.sparse_grid(40, leak=1e-9)):
        network = fg.GNetwork(*example[:3])
        network.vjp(network.solve(*example[3:], method="newton"), 1.0)


def jit() -> None:
    mu, p_plus, p_minus, arrivals, _ = fg.examples.convex(3)
    q, work = np.empty(3), fg.jit.workspace(3)
    fg.jit.solve_into(mu, p_plus, p_minus, arrivals, np.zeros(1), q, work)
    fg.jit.adjoint_into(p_plus, p_minus, np.ones(3), q, work)


def mmatrix() -> None:
    for n in (3, 100):
        factors = fg.mmatrix.factor(np.ones((n, n)), np.ones(n))
        factors.solve(np.ones(n))
        factors.inverse()
    # The second needs rescaling.
    for rare in (1.0, 1e-295):
        fg.mmatrix.stationary([[-rare, rare], [1.0, -1.0]])


def markov() -> None:
    blocks = fg.examples.random_qbd(3, -0.1)
    fg.qbd.solve(*(np.array([block, block]) for block in blocks))
    for capacity in (None, 5):
        fg.qbd.stationary(*blocks, capacity=capacity).sf([1, 3])
    series = fg.examples.random_mg1(3, 5)
    for method in (
        "cyclic_reduction",
        "pointwise_cyclic_reduction",
        "functional_iteration",
        "regular_splitting",
    ):
        fg.mg1.solve(series, method=method, throw=False)
    fg.mg1.stationary(series).sf([1, 50])


def queues() -> None:
    for capacity in (None, 5):
        fg.queues.map_map_1(1.0, fg.queues.erlang(2, mean=0.5), capacity).delay_sf(np.linspace(0, 5, 5000))


def overflow() -> None:
    fg.overflow.solve(*fg.examples.overflow_chain(3))


def productform() -> None:
    forms = fg.productform
    for model, target in (
        (forms.PartiteCSMA([2, 3]), [0.5, 0.5]),
        (forms.ClosedJackson([[0, 1], [1, 0]], 4), [-1.0, -3.0]),
    ):
        model.distribution(model.fit(target).parameters)
        forms.simulate(model, target, periods=2, seed=0)


def learn() -> None:
    samples = np.random.default_rng(0).random((8, 2))
    for method, topology in itertools.product(("lbfgs", "gelenbe"), ("layered", "recurrent")):
        estimator = fg.learn.RandomNeuralRegressor(
            (2,), topology=topology, method=method, max_iter=2, progress=False, random_state=0
        )
        # Two steps do not converge, and need not.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            estimator.fit(samples, samples.sum(1)).predict(samples)
