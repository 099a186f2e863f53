import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fastgnet as fg
from fastgnet.mmatrix import factor, stationary


def exact_inverse(off, sums):
    with mpmath.workdps(120):
        a = -mpmath.matrix(off.tolist())
        for i in range(len(sums)):
            a[i, i] = mpmath.fsum(off[i, j] for j in range(len(sums)) if j != i) + sums[i]
        return np.array(mpmath.inverse(a).tolist(), dtype=float)


@pytest.mark.parametrize("n", [1, 2, 7, 9, 21])
@pytest.mark.parametrize("kind", ["nearly singular", "thirty orders"])
def test_every_entry_keeps_13_digits(n, kind):
    rng = np.random.default_rng(n)
    if kind == "nearly singular":
        off, sums = rng.random((n, n)), np.full(n, 1e-15)
    else:
        off, sums = 10 ** rng.uniform(-15, 15, (n, n)), 10 ** rng.uniform(-15, 15, n)
    inverse, lu, b = exact_inverse(off, sums), factor(off, sums), rng.random((n, n))
    np.testing.assert_allclose(lu.inverse(), inverse, rtol=1e-13)
    np.testing.assert_allclose(lu.solve(b[0]), inverse @ b[0], rtol=1e-13)
    np.testing.assert_allclose(lu.solve_left(b[0]), b[0] @ inverse, rtol=1e-13)
    np.testing.assert_allclose(lu.solve_left(b), b @ inverse, rtol=1e-13)


@pytest.mark.parametrize("n", [97, 128, 131, 385, 1031])
def test_large_blocks_keep_relative_accuracy(n):
    rng = np.random.default_rng(n)
    weights = 10 ** rng.uniform(-15, 15, (n, n))
    weights += weights.T
    scale, sums = 10 ** rng.uniform(-15, 15, n), 1e-15 * rng.random(n)
    lu = factor(weights / scale[:, None], sums / scale)
    np.testing.assert_allclose(lu.solve(sums / scale), 1, rtol=1e-13)
    np.testing.assert_allclose(lu.solve_left(sums), scale, rtol=1e-13)
    np.testing.assert_allclose(lu.solve(np.outer(sums / scale, np.ones(11))), 1, rtol=1e-13)
    np.testing.assert_allclose(lu.solve_left(np.outer(np.ones(70), sums)) / scale, 1, rtol=1e-13)


@given(n=st.integers(1, 40), columns=st.integers(0, 19), seed=st.integers(0, 999))
def test_signed_right_hand_sides_match_lapack(n, columns, seed):
    rng = np.random.default_rng(seed)
    off, sums, b = (
        rng.random((n, n)) * (rng.random((n, n)) < 0.5),
        0.1 + rng.random(n),
        rng.normal(size=(n, columns)),
    )
    a, lu = np.diag(off.sum(1) + sums) - off, factor(off, sums)
    np.testing.assert_allclose(lu.solve(b), np.linalg.solve(a, b), atol=1e-12)
    np.testing.assert_allclose(lu.solve_left(b.T), np.linalg.solve(a.T, b).T, atol=1e-12)


def test_overwrite_uses_the_callers_memory_and_only_then():
    off = np.random.default_rng(0).random((12, 12))
    kept = off.copy()
    expected = factor(off, 0.5).inverse()
    np.testing.assert_array_equal(off, kept)
    lu = factor(off, 0.5, overwrite=True)
    assert not np.array_equal(off, kept)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lu)).inverse(), expected)


@pytest.mark.parametrize("overwrite", [False, True])
def test_singular_matrix_names_its_closed_class(overwrite):
    off = np.array([[0, 1, 0, 0], [0, 0, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0.0]])
    kept = off.copy()
    with pytest.raises(fg.InvalidModelError, match="singular: states 1, 3 have"):
        factor(off, [1, 0, 0, 0], overwrite=overwrite)
    np.testing.assert_array_equal(off, kept)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: factor([[0, -1], [1, 0]], 1), r"off_diagonal\[0, 1\] = -1.0.*pass minus"),
        (lambda: factor([[0, np.nan], [1, 0]], 1), "NaN"),
        (lambda: factor(np.ones((2, 2)), [1, -1]), r"row_sums\[1\]"),
        (lambda: factor(np.ones((2, 3)), [1, 1]), "square"),
        (lambda: factor(np.ones((2, 2)), [1, 1, 1]), r"needs \(2,\)"),
        (lambda: factor(np.ones((2, 2)), 1).solve([1, np.inf]), r"b\[1\] = inf"),
        (lambda: factor(np.ones((2, 2)), 1).solve(np.ones((3, 2))), r"\(2, m\)"),
        (lambda: factor([[0]], 1e-200).solve([1e200]), "overflows"),
        (lambda: stationary([[0.5, 0.9], [0.5, 0.1]]), "pass the transpose"),
        (lambda: stationary([[-1, 1], [2, -1]]), "row 1 of p_or_q sums to 1, but it must sum to 0"),
        (lambda: stationary(np.eye(3)), "3 closed classes, and states 0, 1, 2 never.*stationary_by_class"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fg.InvalidModelError, match=message):
        call()


def birth_death(up, down):
    q = np.diag(up, 1) + np.diag(down, -1)
    with mpmath.workdps(40):
        weights = np.cumprod([mpmath.mpf(1), *(mpmath.mpf(u) / d for u, d in zip(up, down, strict=True))])
        return q - np.diag(q.sum(1)), (weights / weights.sum()).astype(float)


@pytest.mark.parametrize("n", [1, 2, 9, 10, 131, 258])
def test_stationary_vector_of_a_birth_death_chain(n):
    rng = np.random.default_rng(n)
    q, exact = birth_death(*10 ** rng.uniform(-2, 2, (2, n - 1)))
    order = rng.permutation(n)
    q, exact = q[np.ix_(order, order)], exact[order]
    np.testing.assert_allclose(stationary(q), exact, rtol=1e-13)
    np.testing.assert_allclose(stationary(np.eye(n) + q / 256), exact, rtol=1e-13)


@pytest.mark.parametrize("ratios", [[1e-9] * 60, [1e9] * 60, [1e-9] * 50 + [1e9] * 50])
def test_probabilities_beyond_the_range_of_floats(ratios):
    q, exact = birth_death(np.array(ratios), np.ones(len(ratios)))
    np.testing.assert_allclose(stationary(q), exact, rtol=1e-13, atol=1e-305)
