"""Slow, obvious solvers of the overflow traffic equation."""

import itertools
from fractions import Fraction

import numpy as np


def step(rates, arrivals, mu, routing, overflow):
    return arrivals + np.minimum(rates, mu) @ routing + np.maximum(rates - mu, 0) @ overflow


def iterate(arrivals, mu, routing, overflow, start=0.0, steps=100_000):
    """Averaged fixed-point iteration, which from zero rises to the least solution."""
    rates = np.zeros(len(mu)) + start
    for _ in range(steps):
        before, rates = rates, (rates + step(rates, arrivals, mu, routing, overflow)) / 2
        if np.abs(rates - before).max() <= 2e-16 * rates.max():
            break
    return rates


def _eliminate(system):
    """Gauss-Jordan on an augmented matrix of fractions. Free unknowns are zero."""
    n, pivots = len(system), []
    for column in range(n):
        done = len(pivots)
        row = next((row for row in range(done, n) if system[row, column]), None)
        if row is not None:
            system[[done, row]] = system[[row, done]]
            pivot_row = system[done] / system[done, column]
            system = system - np.outer(system[:, column], pivot_row)
            system[done] = pivot_row
            pivots.append(column)
    solution = np.full(n, Fraction(0))
    solution[pivots] = system[: len(pivots), n]
    return solution


def least_exact_solution(*network):
    """Try every set of overloaded nodes in rational arithmetic. None if no set gives a solution."""
    arrivals, mu, routing, overflow = exact = [np.vectorize(Fraction, [object])(part) for part in network]
    solutions = []
    for full in map(np.array, itertools.product([False, True], repeat=len(mu))):
        a = np.eye(len(mu), dtype=object) - np.where(full[:, None], overflow, routing)
        rates = _eliminate(np.column_stack([a.T, arrivals + np.where(full, mu, 0) @ (routing - overflow)]))
        if (rates >= 0).all() and (step(rates, *exact) == rates).all():
            solutions.append(rates)
    return min(solutions, key=sum).astype(float) if solutions else None


def awkward_network(rng, n):
    """Small dyadic numbers and rows that seldom leak, so ties and closed loops are common."""

    def shares():
        matrix = np.zeros((n, n))
        for row in matrix:
            parts = rng.choice([1, 2, 4])
            np.add.at(row, rng.integers(n, size=parts - (rng.random() < 0.3)), 1 / parts)
        return matrix

    return (
        rng.integers(5, size=n) * (rng.random(n) < 0.5) / 2,
        rng.integers(1, 5, size=n) / 2,
        shares(),
        shares(),
    )
