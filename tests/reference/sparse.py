"""The true error of a sparse solution, from a residual in exact arithmetic."""

from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


def relative_errors(mu, p_plus, p_minus, arrivals_plus, arrivals_minus, q):
    """One step of Newton's method. Its own relative error is the condition number times a rounding."""
    n = len(q)
    links = [sparse.coo_array(p if sparse.issparse(p) else (n, n)) for p in (p_plus, p_minus)]
    mu, plus, minus, exact = (
        np.array([Fraction(value) for value in np.broadcast_to(vector, n).tolist()])
        for vector in (mu, arrivals_plus, arrivals_minus, q)
    )
    values = [np.array([Fraction(value) for value in p.data.tolist()], dtype=object) for p in links]
    sums = np.full(n, Fraction(0))
    for p, entries in zip(links, values, strict=True):
        np.add.at(sums, p.row, entries)
    sent = exact * mu / np.where(sums >= 1 - Fraction(1, 2**51), sums, 1)
    for p, entries, rates in zip(links, values, (plus, minus), strict=True):
        np.add.at(rates, p.col, sent[p.row] * entries)
    excess, drain, mu = (vector.astype(float) for vector in (plus - exact * (mu + minus), mu + minus, mu))
    assert (q <= 1).all()
    # A queue that is called saturated by mistake counts as free, so its error shows.
    free = ((q < 1) | (excess < 0)) & (q > 0)
    assert (excess[q == 0] < 1e-280 * drain[q == 0]).all()
    matrix = sparse.diags_array(drain / mu) - links[0] + links[1] @ sparse.diags_array(q)
    factors = splu(matrix.tocsr()[free][:, free].T.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    errors = np.zeros(n)
    errors[free] = np.abs(factors.solve(excess[free])) / np.maximum(q * mu, 1e-280)[free]
    return errors
