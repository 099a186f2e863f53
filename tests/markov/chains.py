"""Chains and checks that several test files use."""

import json

import numpy as np


def as_generator(blocks, leaks=0.0):
    """The blocks with the diagonal that makes them a generator."""
    blocks = np.array(blocks, dtype=float)
    np.fill_diagonal(blocks[1], 0.0)
    np.fill_diagonal(blocks[1], -blocks.sum((0, 2)) - leaks)
    return blocks


def uniformised(blocks):
    blocks = np.array(blocks) / (-1.25 * blocks[1].diagonal().min())
    blocks[1] += np.eye(len(blocks[1]))
    return blocks


def one_burst(terms):
    """The 1-Burst queue with a truncated power tail of this many terms; its mean arrival rate is 1."""
    shares = 0.5 ** np.arange(terms)
    shares /= shares.sum()
    rates = (0.5 ** (1 / 1.4)) ** np.arange(terms)
    rates *= (shares / rates).sum() / 2
    local = np.zeros((terms + 1, terms + 1))
    local[0, 1:], local[1:, 0] = shares / 8, rates
    return as_generator([3 * np.eye(terms + 1), local, np.diag([0.0] + [5.0] * terms)])


def awkward(seed, k, count):
    """Blocks in continuous time that are sparse, badly scaled, balanced or leaking, and their leaks."""
    rng = np.random.default_rng(seed)
    blocks = (rng.random((count, k, k)) < rng.choice([0.15, 0.3, 0.6, 1.0])) * 1.0
    kind = rng.integers(5)
    if kind == 0:
        blocks *= 10.0 ** rng.integers(-12, 1, blocks.shape)
    elif kind == 1:
        blocks *= rng.random(blocks.shape) * np.where(np.eye(k), 1.0, 10.0 ** -rng.integers(12))
    elif kind == 2:
        # Every phase has no drift, so the chain is null recurrent.
        rises = np.arange(-1.0, count - 1).clip(0) @ blocks.sum(2)
        blocks[0] = 0.0
        blocks[0, np.arange(k), rng.integers(k, size=k)] = rises
    elif kind == 3:
        blocks *= np.triu(rng.random(blocks.shape))
    if kind != 2:
        blocks[0] *= rng.choice([1, count**2 // 2])
    blocks *= 2.0 ** rng.integers(-20, 20, (k, 1)) if rng.random() < 0.3 else 1.0
    leaks = (rng.random(k) < 0.3) * blocks.sum((0, 2)) / 8 if rng.random() < 0.15 else np.zeros(k)
    blocks = as_generator(blocks, leaks)
    if not blocks[1].diagonal().any():
        return awkward(seed + 2**32, k, count)
    return blocks, leaks


def assert_entries_close(actual, expected, rtol=1e-12, atol=1e-40):
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol)


def outside_case(folder, name):
    case = next(
        case for case in json.loads((folder / "markov_cases.json").read_text()) if case["name"] == name
    )
    return case["inputs"], case["expected"]


def assert_levels(distribution, vectors, count):
    """The distribution has these vectors: the first `count` one by one, and all of them in its sums."""
    masses = np.array([vector.sum() for vector in vectors])
    levels = np.arange(len(masses))
    assert_entries_close(distribution.vector(0), vectors[0])
    assert_entries_close(distribution.vector(levels[1:count]), vectors[1:count])
    assert_entries_close(distribution.cdf(levels[:count]), masses.cumsum()[:count])
    assert_entries_close(distribution.sf(levels[:count] - 1), masses[::-1].cumsum()[::-1][:count])
    assert_entries_close(distribution.moment_vector(), np.sum(vectors[1:], 0))
    assert_entries_close(distribution.moment(3), masses @ levels**3)
    assert_entries_close(distribution.var(), masses @ (levels - masses @ levels) ** 2)
