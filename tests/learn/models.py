"""Models of free parameters, written for any array library, and the same by plain iteration."""

import numpy as np


def network(n=3, batch=(), stack=()):
    random = np.random.default_rng(n)
    w_plus, w_minus = random.uniform(0.1, 0.5, (2, *stack, n, n))
    mu = (w_plus + w_minus).sum(-1) + 1
    return [w_plus, w_minus, mu, random.uniform(0.1, 0.8, (*batch, n)), random.uniform(0.1, 0.3, n)]


def _generator(xp, rates, outflow=0.0):
    return rates - (rates.sum(-1) + outflow)[..., None] * xp.asarray(np.eye(rates.shape[-1]))


def _blocks(xp, down, switch, up):
    return down, _generator(xp, switch, (down + up).sum(-1)), up


def _repeated(step, x, times):
    for _ in range(times):
        x = step(x)
    return x


def _iterated_network(xp, w_plus, w_minus, mu, plus, minus):
    return _repeated(lambda q: (plus + q @ w_plus) / (mu + minus + q @ w_minus), 0 * plus, 45)


def _iterated_qbd(xp, *rates):
    down, local, up = (block / 12 for block in _blocks(xp, *rates))
    g = _repeated(lambda g: g + down + (local + up @ g) @ g, 0 * down, 120)
    return g + 2 * _repeated(lambda r: r + up + r @ (local + r @ down), 0 * up, 120)


def _iterated_chain(xp, rates):
    steps = _generator(xp, rates) / 2.5
    return _repeated(lambda pi: pi + (pi[..., None] * steps).sum(-2), 0 * rates[..., 0] + 1 / 3, 80)


def _qbd(front, xp, *rates):
    g, r = front.qbd(*_blocks(xp, *rates))
    return g + 2 * r


_RATES = np.random.default_rng(0).uniform(0.2, 1, (3, 2, 3, 3))
# For each solver: through a front, through the library alone, and arguments of which some have a batch.
MODELS = {
    "steady_state": (
        lambda front, xp, *given: front.steady_state(*given),
        _iterated_network,
        network(3, (2,)),
    ),
    "qbd": (_qbd, _iterated_qbd, [4 * _RATES[0, 0], _RATES[1], _RATES[2, 0]]),
    "stationary": (
        lambda front, xp, rates: front.stationary(_generator(xp, rates)),
        _iterated_chain,
        [_RATES[0]],
    ),
}
