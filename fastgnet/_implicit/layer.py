"""A G-network whose rates follow from free parameters: its steady state and its pullback, on arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastgnet._core.arrays import EPSILON, FloatArray
from fastgnet._implicit.equation import Pullback
from fastgnet._implicit.network import STEADY_STATE, Network, adjoint
from fastgnet.gnetwork._settings import check_settings
from fastgnet_kernels.gnetwork.gradient import sum_outer, sum_to
from fastgnet_kernels.gnetwork.plain_batch import solve_rows
from fastgnet_kernels.gnetwork.routing import survey_dense
from fastgnet_kernels.learn.softplus import fill_rates, pull_back


def solve_layer(
    given: Sequence[FloatArray], mask: Any, tol: float, overstep: bool
) -> tuple[Sequence[FloatArray], Pullback]:
    """`given` holds the three parameters, Λ⁺, and perhaps Λ⁻."""
    raw_plus, raw_minus, raw_exit, plus, *minus = given
    n = len(raw_exit)
    rates, slopes = np.empty((2 * n + 1, n)), np.empty((2 * n + 1, n))
    fill_rates(raw_plus, raw_minus, raw_exit, mask, rates, slopes)
    arrays = rates[:n], rates[n:-1], rates[-1], plus, minus[0] if minus else np.zeros(n)
    plain = not minus and plus.shape[1:] == (n,)
    found, through_solve = (plain and _for_one_batch(arrays, tol)) or STEADY_STATE.solve_as_given(
        arrays, (EPSILON, tol, 1, overstep)
    )

    def pullback(cotangents: Sequence[Any], needed: Sequence[bool]) -> Sequence[Any]:
        gradients = through_solve(cotangents, (True, True, True, *needed[3:], False))
        pull_back(gradients[0], gradients[1], gradients[2], slopes)
        return gradients[: len(needed)]

    return found, pullback


def _for_one_batch(arrays: Sequence[FloatArray], tol: float) -> tuple[Sequence[FloatArray], Pullback] | None:
    """The usual call, in which nothing broadcasts. None if anything goes wrong."""
    w_plus, w_minus, mu, plus, minus = arrays
    if (routing := survey_dense(w_plus, w_minus, mu, True, True)) is None:
        return None
    found = solve_rows(mu, routing, plus, minus, check_settings("auto", tol, None, False, True, 1))
    if found is None or found[0]:
        return None
    answers = found[1][: 3 * plus.size].reshape(3, *plus.shape)
    q = answers[0]

    def pullback(cotangents: Sequence[Any], needed: Sequence[bool]) -> Sequence[Any]:
        to_plus, to_minus = adjoint(Network(mu, routing), q, answers[2], cotangents[0], 1, tol)
        to_rates = sum_outer(q, to_plus, ()), sum_outer(q, to_minus, ()), sum_to(to_minus, ())
        return *to_rates, to_plus if needed[3] else None

    return (q,), pullback
