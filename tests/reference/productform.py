"""Product-form distributions in high precision, and the chains that they come from."""

import itertools

import mpmath
import numpy as np


@mpmath.workdps(40)
def exact_moments(a, b, r):
    """ln Z, the distribution, the mean and the covariance."""
    a, b, r = (np.vectorize(mpmath.mpf, [object])(np.asarray(part, float)) for part in (a, b, r))
    weights = np.array([mpmath.exp(exponent) for exponent in a @ r + b])
    pi = weights / weights.sum()
    centred = a - pi @ a
    moments = pi, pi @ a, (centred.T * pi) @ centred
    return float(mpmath.log(weights.sum())), *(moment.astype(float) for moment in moments)


def _stationary(states, moves):
    """Solve the balance equations. `moves` gives the (state, rate) pairs out of a state."""
    generator = np.zeros((len(states), len(states)))
    for row, state in enumerate(states):
        for other, rate in moves(state):
            generator[row, states.index(other)] += rate
            generator[row, row] -= rate
    generator[:, 0] = 1
    return np.linalg.solve(generator.T, np.eye(len(states))[0])


def birth_death(births, deaths):
    def moves(x):
        return [(x + 1, rate) for rate in births[x : x + 1]] + ([(x - 1, deaths[x - 1])] if x else [])

    return _stationary(list(range(len(births) + 1)), moves)


def closed_jackson(routing, mu, customers):
    """The states in lexicographic order, and their probabilities."""
    unit = np.eye(len(mu), dtype=int)
    states = [x for x in itertools.product(range(customers + 1), repeat=len(mu)) if sum(x) == customers]

    def moves(x):
        return [(tuple(x - unit[i] + unit[j]), mu[i] * p) for (i, j), p in np.ndenumerate(routing) if x[i]]

    return np.array(states), _stationary(states, moves)


def csma_activity(sizes, rates):
    """The mean number of active nodes of each class, from the chain on sets of active nodes."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    states = [x for x in itertools.product([0, 1], repeat=len(group)) if len(set(group[np.array(x) > 0])) < 2]

    def moves(x):
        flips = [((*x[:i], 1 - x[i], *x[i + 1 :]), 1 if x[i] else rates[k]) for i, k in enumerate(group)]
        return [flip for flip in flips if flip[0] in states]

    return np.bincount(group, _stationary(states, moves) @ np.array(states))
