"""The results of Meini and Nesti, "On the solution of a rational matrix equation arising in G-networks"."""

from decimal import Decimal

import numpy as np
import pytest

import fastgnet as fg

# x, θ, γ; iterations of Fourneau, the fixed point and Newton; max q; ρ(T′).
TABLE_1 = [
    (0.05, 1, 0.01, 38, 36, 6, 0.739, 3.58e-1),
    (0.05, 1, 1, 22, 20, 5, 0.449, 1.58e-1),
    (0.05, 1, 100, 7, 6, 4, 0.01, 8e-5),
    (0.05, 100, 0.01, 15, 9, 4, 0.0105, 9.2e-3),
    (0.05, 100, 1, 15, 9, 4, 0.011, 9e-3),
    (0.05, 100, 100, 13, 6, 3, 0.005, 2e-3),
    (0.5, 1, 0.01, 68, 45, 6, 0.994, 4.39e-1),
    (0.5, 1, 1, 30, 19, 5, 0.565, 1.39e-1),
    (0.5, 1, 100, 9, 5, 4, 0.01, 4e-5),
    (0.5, 100, 0.01, 52, 11, 5, 0.0194, 1.4e-2),
    (0.5, 100, 1, 50, 10, 5, 0.0191, 1.3e-2),
    (0.5, 100, 100, 28, 6, 3, 0.007, 2e-3),
    (0.95, 1, 1, 46, 12, 5, 0.935, 3.17e-2),
    # Printed as 6e-6, but no matrix exceeds q (1 - x) / (1 + γ - x), which is 5e-6.
    (0.95, 1, 100, 12, 5, 4, 0.01, 5e-6),
    (0.95, 100, 0.01, 207, 10, 5, 0.0722, 1.65e-2),
    (0.95, 100, 1, 175, 9, 5, 0.064, 1.12e-2),
    (0.95, 100, 100, 50, 5, 3, 0.01, 4e-4),
]


@pytest.mark.parametrize("row", TABLE_1)
def test_table_1_lies_within_the_spread_over_random_matrices(row):
    measured = []
    for seed in range(60):
        example = fg.examples.convex(10, *row[:3], seed=seed)
        states = [
            fg.solve(*example, method=method, tol=1e-15, throw=False)
            for method in ("fourneau", "fixed_point", "newton_z")
        ]
        fourneau, fixed_point, newton = (state.iterations for state in states)
        radius = fg.GNetwork(*example[:3]).spectral_radius(states[0])
        # Ours counts the two steps to the start T(T(1)) as well.
        measured.append((fourneau, fixed_point, newton - 2, states[0].q.max(), radius))
    low, high = np.min(measured, 0), np.max(measured, 0)
    # The paper does not state its stopping rule, and rounds some figures to one digit.
    counts, figures = np.array(row[3:6]), np.array(row[6:])
    assert (0.95 * low[:3] - 2 <= counts).all()
    assert (counts <= 1.1 * high[:3] + 3).all()
    last_digit = np.array([10.0 ** Decimal(repr(figure)).as_tuple().exponent for figure in row[6:]])
    last_digit = np.minimum(last_digit, figures / 4)
    assert (low[3:] <= figures + last_digit).all()
    assert (figures - last_digit <= high[3:]).all()


def iterates(example, count):
    return np.array(
        [
            fg.solve(*example, method="fixed_point", max_iter=k, throw=False).lambda_minus
            for k in range(1, count + 1)
        ]
    )


@pytest.mark.parametrize(
    "example", [fg.examples.convex(10, 0.05), fg.examples.almost_triangular(10), fg.examples.convex(9, 0.8)]
)
def test_the_fixed_point_alternates_around_the_solution(example):
    error = iterates(example, 8) - fg.solve(*example).lambda_minus
    above, below = error[0::2], error[1::2]
    assert (above >= -1e-13).all()
    assert (below <= 1e-13).all()
    assert (np.diff(above, axis=0) <= 1e-13).all()
    assert (np.diff(below, axis=0) >= -1e-13).all()


def test_the_fixed_point_converges_at_the_spectral_radius():
    mu, p_plus, p_minus, plus, _ = example = fg.examples.convex(10, 0.05)
    state = fg.solve(*example, method="newton")
    error = np.abs(iterates(example, 15) - state.lambda_minus).max(1)
    inverse = np.linalg.inv(np.diag(1 + state.lambda_minus / mu) - p_plus)
    radius = np.abs(np.linalg.eigvals(np.diag(plus @ inverse) @ inverse @ p_minus / mu)).max()
    assert fg.GNetwork(mu, p_plus, p_minus).spectral_radius(state) == pytest.approx(radius, rel=1e-12)
    assert error[-1] / error[-2] == pytest.approx(radius, rel=1e-4)


def test_the_families_have_the_thesis_structure():
    triangular, tridiagonal = fg.examples.almost_triangular(5), fg.examples.tridiagonal(5)
    assert np.argwhere(np.triu(triangular.p_plus)).tolist() == [[0, 4]]
    assert np.argwhere(np.tril(triangular.p_minus)).tolist() == [[4, 0]]
    distance = np.abs(np.subtract.outer(range(5), range(5)))
    np.testing.assert_array_equal(tridiagonal.p_minus > 0, distance == 1)
    np.testing.assert_array_equal(tridiagonal.p_plus > 0, distance > 1)
    assert not np.array_equal(fg.examples.convex(5, seed=1).p_plus, fg.examples.convex(5, seed=2).p_plus)
