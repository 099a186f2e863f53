"""Slow, obvious answers for G-networks with signals or classes: chains built from the events, and mpmath."""

import itertools
from collections import Counter

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


def stationary(start, moves):
    """The distribution of the chain that ``moves(state)``, a list of (rate, state), reaches from `start`."""
    states, numbers, entries = [start], {start: 0}, []
    for number, state in enumerate(states):
        for rate, target in moves(state):
            if rate > 0:
                if target not in numbers:
                    numbers[target] = len(states)
                    states.append(target)
                entries += [(rate, numbers[target], number), (-rate, number, number)]
    rates, *places = zip(*entries, strict=True)
    balance = sparse.csc_array((rates, places))
    pi = np.append(1.0, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return dict(zip(states, pi / pi.sum(), strict=True))


def signal_chain(net, most, refill):
    """Lengths are cut off at `most`. A reset at queue i draws a geometric length with ratio `refill[i]`."""
    n = len(net["mu"])

    def changed(state, queue, by):
        return (*state[:queue], min(max(state[queue] + by, 0), most), *state[queue + 1 :])

    def after_signal(state, i):
        if not state[i]:
            if net["resets"][i]:
                yield from (((1 - refill[i]) * refill[i] ** k, changed(state, i, k + 1)) for k in range(most))
            else:
                yield 1.0, state
            return
        yield from ((net["trigger"][i, j], changed(changed(state, i, -1), j, 1)) for j in range(n))
        for size, chance in [*enumerate(net["batch"][i], 1), (most, net["catastrophe"][i])]:
            yield (1 - net["trigger"][i].sum()) * chance, changed(state, i, -size)

    def moves(state):
        for i, mu in enumerate(net["mu"]):
            yield net["arrivals_plus"][i], changed(state, i, 1)
            yield from ((net["arrivals_minus"][i] * p, new) for p, new in after_signal(state, i))
            if state[i]:
                left = changed(state, i, -1)
                yield mu * (1 - net["p_plus"][i].sum() - net["p_minus"][i].sum()), left
                for j in range(n):
                    yield mu * net["p_plus"][i, j], changed(left, j, 1)
                    yield from ((mu * net["p_minus"][i, j] * p, new) for p, new in after_signal(left, j))

    return stationary((0,) * n, moves)


def class_chain(net, disciplines, most):
    """The probability of each table of counts. A state lists each queue's customers, up to `most` in all."""
    n, kinds, classes = net["kill"].shape

    def with_line(state, i, line):
        return (*state[:i], tuple(sorted(line) if disciplines[i] == "ps" else line), *state[i + 1 :])

    def joined(state, i, own):
        return with_line(state, i, (*state[i], own)) if sum(map(len, state)) < most else state

    def in_service(state, i):
        """Each customer's share of the server, its class, and the state without it."""
        line = state[i]
        places = (
            {"ps": range(len(line)), "fifo": [0], "lifo": [len(line) - 1]}[disciplines[i]] if line else []
        )
        return [(1 / len(places), line[at], with_line(state, i, line[:at] + line[at + 1 :])) for at in places]

    def after_signal(state, i, kind):
        hits = [(share * net["kill"][i, kind, own], left) for share, own, left in in_service(state, i)]
        return [*hits, (1 - sum(p for p, _ in hits), state)]

    def moves(state):
        for i in range(n):
            yield from ((net["arrivals_plus"][i, own], joined(state, i, own)) for own in range(classes))
            for kind in range(kinds):
                yield from (
                    (net["arrivals_minus"][i, kind] * p, new) for p, new in after_signal(state, i, kind)
                )
            for share, own, left in in_service(state, i):
                rate, passing, signalling = (
                    share * net["mu"][i, own],
                    net["p_plus"][i, own],
                    net["p_minus"][i, own],
                )
                yield rate * (1 - passing.sum() - signalling.sum()), left
                yield from ((rate * p, joined(left, *to)) for to, p in np.ndenumerate(passing))
                for to, chance in np.ndenumerate(signalling):
                    yield from ((rate * chance * p, new) for p, new in after_signal(left, *to))

    counts = Counter()
    for state, probability in stationary(((),) * n, moves).items():
        counts[tuple(tuple(line.count(own) for own in range(classes)) for line in state)] += probability
    return counts


def exact_q(net, q):
    """The solution near `q`, by Newton's method in 80 digits. It fails if a 0 or a 1 in `q` is wrong.

    Sums of probabilities that only rounding keeps from 1 count as 1.
    """
    q = np.where(q > 1 - 2e-15, 1.0, q)
    with mpmath.workdps(80):
        wide = {key: np.vectorize(mpmath.mpf, [object])(np.array(value, float)) for key, value in net.items()}
        moving, free = wide["trigger"].sum(1), np.flatnonzero((q > 0) & (q < 1))
        removing = np.array([0 if t > 1 - 1e-15 else 1 - t for t in moving])
        sent = wide["p_plus"].sum(1) + wide["p_minus"].sum(1)
        served = wide["mu"] * np.where((sent >= 1 - 2.0**-51) & (sent < 1 + 1e-15), sent, 1)
        # The first column of batch takes what rounding has left of its row.
        wide["batch"][:, 0] += 1 - wide["batch"].sum(1) - wide["catastrophe"]

        def sides(x):
            signals = wide["arrivals_minus"] + (x * wide["mu"]) @ wide["p_minus"]
            arriving = (
                wide["arrivals_plus"] + (x * wide["mu"]) @ wide["p_plus"] + (x * signals) @ wide["trigger"]
            )
            up_to = itertools.accumulate(x**size for size in range(wide["batch"].shape[1]))
            removed = sum(chances * sizes for chances, sizes in zip(wide["batch"].T, up_to, strict=True))
            removed = removed + wide["catastrophe"] / np.where(q == 1, 1e-15, 1 - x)
            return arriving + wide["resets"] * signals, x * (served + signals * (moving + removing * removed))

        def surplus(x):
            arriving, leaving = sides(x)
            return (arriving / leaving.clip(mpmath.mpf(10) ** -999) - 1)[free]

        x, tiny = np.vectorize(mpmath.mpf, [object])(q), mpmath.mpf(10) ** -40
        for _ in range(6 * bool(len(free))):
            now = surplus(x)
            slopes = [(surplus(x + x * (np.arange(len(x)) == k) * tiny) - now) / tiny for k in free]
            x[free] *= 1 - np.array(
                list(mpmath.lu_solve(mpmath.matrix(np.transpose(slopes).tolist()), list(now)))
            )
        arriving, leaving = sides(x)
        assert (arriving[q == 0] < 1e-280).all()
        assert (arriving[q == 1] >= leaving[q == 1] * (1 - 1e-13)).all()
        return np.minimum(x.astype(float), 1)


def random_network(seed, n, awkward=False):
    """An `awkward` one has zeros, rates far apart, queues without service and rows that hardly leak."""
    rng = np.random.default_rng(seed)

    def rows(columns, totals):
        weights = rng.random((n, columns))
        if awkward:
            weights = weights ** rng.choice([1, 8]) * (
                rng.random((n, columns)) < rng.choice([1 / columns, 0.4, 1])
            )
            weights[np.arange(n), rng.integers(columns, size=n)] += 0.1
        return weights * (totals / weights.sum(1))[:, None]

    def rates(high):
        spread, kept = rng.choice([0, 1, 3]) * awkward, rng.choice([0.3, 1]) if awkward else 1
        return (
            rng.uniform(0.5 * high, high, n) * 10 ** rng.uniform(-spread, spread, n) * (rng.random(n) < kept)
        )

    def some(*choices):
        return rng.choice(rng.choice(choices, rng.integers(1, 4)), n) if awkward else np.full(n, choices[0])

    everyone, staying = some(0.2, 0, 0, 0, 1e-9, 1), some(0.7, 1, 1, 1 - 1e-3, 1 - 1e-9, 0.95)
    passing = some(0.5, 0, 0, 1, 0.99)
    net = {
        "mu": rates(2) + rates(1),
        "p_plus": rows(n, staying * passing),
        "p_minus": rows(n, staying * (1 - passing)),
        "arrivals_plus": rates(0.3) * (rng.choice([1e-9, 1e-3, 1, 5]) if awkward else 1),
        "arrivals_minus": rates(0.3) * (rng.choice([0, 1e-6, 1, 10]) if awkward else 1),
        "trigger": rows(n, some(0.4, 0, 0, 1, 0.99)),
        "batch": rows(int(rng.choice([1, 3, 30])) if awkward else 3, 1 - everyone),
        "catastrophe": everyone,
        "resets": rng.random(n) < (rng.choice([0, 0.3, 1]) if awkward else 0.4),
    }
    net["mu"][net["mu"] + net["arrivals_minus"] == 0] = 1.0
    return net


def random_classes(seed, n, classes, kinds, load=0.5, staying=(0.4, 0.4)):
    rng = np.random.default_rng(seed)
    passing, signalling = rng.random((n, classes, n, classes)), rng.random((n, classes, n, kinds))
    return {
        "mu": rng.uniform(1, 2, (n, classes)),
        "p_plus": staying[0] * passing / passing.sum((2, 3), keepdims=True),
        "p_minus": staying[1] * signalling / signalling.sum((2, 3), keepdims=True),
        "arrivals_plus": rng.uniform(0.5, 1.5, (n, classes)) * load * (1 - staying[0]) / classes,
        "arrivals_minus": rng.uniform(0, load, (n, kinds)),
        "kill": rng.uniform(0.3, 1, (n, kinds, classes)),
    }
