"""Slow, obvious G-network solvers, and networks that are hard to solve."""

import itertools

import mpmath
import numpy as np


def exact_q(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, guess):
    """Newton's method in 80 digits. It returns only with a residual of 1e-50, so `guess` cannot bias it."""
    n = len(mu)
    fed = np.asarray(arrivals_plus) > 0
    for _ in range(n):
        fed |= fed @ (p_plus > 0)
    with mpmath.workdps(80):
        exact = np.vectorize(lambda value: mpmath.mpf(float(value)), otypes=[object])
        mu, plus, minus, outside_plus, outside_minus = map(
            exact, (mu, p_plus, p_minus, arrivals_plus, np.broadcast_to(arrivals_minus, n))
        )
        for row in range(n):
            total = plus[row].sum() + minus[row].sum()
            if total >= 1 - 2 * np.finfo(float).eps:
                plus[row], minus[row] = plus[row] / total, minus[row] / total
        q = exact(guess * fed)
        for _ in range(200):
            drain = mu + outside_minus + (q * mu) @ minus
            image = np.array([min(1, value) for value in (outside_plus + (q * mu) @ plus) / drain])
            if all(abs(image - q) <= 1e-50 * image):
                return q.astype(float)
            free = fed & np.array([value < 1 for value in image])
            jacobian = np.eye(n) + mu[:, None] * (minus * q - plus) * free / drain
            step = mpmath.lu_solve(mpmath.matrix(jacobian.T.tolist()), mpmath.matrix((image - q).tolist()))
            q = (
                np.array([min(1, max(0, value + change)) for value, change in zip(q, step, strict=True)])
                * fed
            )
    raise AssertionError("the reference did not converge")


def chain_distribution(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, limit):
    """The stationary distribution of the network's Markov chain, with each queue cut off at `limit`."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    n, shape = len(mu), (limit + 1,) * len(mu)
    unit, moves = np.eye(n, dtype=int), []
    for lengths in itertools.product(range(limit + 1), repeat=n):
        events = []
        for i in range(n):
            events += [(lengths + unit[i], arrivals_plus[i]), (lengths - unit[i], arrivals_minus[i])]
            if lengths[i]:
                served = lengths - unit[i]
                events.append((served, mu[i] * (1 - p_plus[i].sum() - p_minus[i].sum())))
                for j in range(n):
                    events += [
                        (served + unit[j], mu[i] * p_plus[i, j]),
                        (served - unit[j], mu[i] * p_minus[i, j]),
                    ]
        source = np.ravel_multi_index(lengths, shape)
        moves += [(rate, source, np.ravel_multi_index(target, shape, mode="clip")) for target, rate in events]
    rates, sources, targets = zip(*moves, strict=True)
    generator = sparse.csr_array((rates, (sources, targets)))
    generator = (generator - sparse.diags_array(generator.sum(1))).T.tocsc()
    pi = np.append(1, spsolve(generator[1:, 1:], -generator[1:, [0]].toarray().ravel()))
    return (pi / pi.sum()).reshape(shape)


def awkward_network(seed, n):
    """Any mix of sparse, reducible, closed, nearly closed, idle, overloaded and badly scaled."""
    rng = np.random.default_rng(seed)
    links = rng.random((2, n, n)) * (rng.random((2, n, n)) < rng.choice([1, 0.5, 2 / n, 1 / n], (2, 1, 1)))
    links *= 10 ** (rng.choice([0, 0, 6]) * -rng.random((2, n, n)))
    links[1] *= rng.choice([0, 1e-9, 0.05, 1, 1, 20])
    if rng.random() < 0.15:
        order = rng.permutation(n)
        links = np.triu(links, rng.choice([0, 1]))[:, order][:, :, order]
    leak = rng.choice([0, 1e-12, 1e-7, 1e-3, 0.1, 0.5]) * (rng.random(n) < rng.choice([1, 0.5]))
    sums = links.sum((0, 2))
    links *= ((1 - leak) / np.where(sums > 0, sums, 1))[:, None]
    mu = 10 ** (rng.choice([0, 1, 8]) * rng.uniform(-1, 1, n))
    size = (
        mu * rng.choice([1e-14, 1e-8, 1e-3, 0.1, 0.5, 2])
        if rng.random() < 0.7
        else 10 ** rng.uniform(-9, 1, n)
    )
    arrivals_plus = size * rng.random(n) * (rng.random(n) < rng.choice([1, 0.5, 1.5 / n]))
    arrivals_minus = rng.choice([0, 0, 1e-9, 1]) * mu * rng.random(n) * (rng.random(n) < 0.5)
    unit = rng.choice([1, 1, 1e-100, 1e100])
    return mu * unit, links[0], links[1], arrivals_plus * unit, arrivals_minus * unit
