"""The overflow networks of Fleuren, Jansen, Lefeber and Nazarathy."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.arrays import FloatArray, as_floats, reject_entries
from fastgnet._core.errors import InvalidModelError
from fastgnet._core.options import check_count, check_flag


class OverflowNetwork(NamedTuple):
    """The arguments of `fastgnet.overflow.solve`, in its order."""

    arrivals: FloatArray
    mu: FloatArray
    routing: Any
    overflow: Any


def _matrix(n: int, links: list[tuple[Any, Any, Any]], sparse: bool) -> Any:
    """Each link is (sources, targets, share). A share with axes makes a stack."""
    batch = np.broadcast_shapes(*(np.shape(share) for _, _, share in links))
    if sparse:
        from scipy.sparse import csr_array

        if batch:
            raise InvalidModelError("sparse=True needs a single delta and a single epsilon")
        rows, columns, shares = (
            np.concatenate(part) for part in zip(*(np.broadcast_arrays(*link) for link in links), strict=True)
        )
        return csr_array((shares, (rows, columns)), shape=(n, n))
    matrix = np.zeros((*batch, n, n))
    for sources, targets, share in links:
        matrix[..., sources, targets] = np.asarray(share)[..., None]
    return matrix


def _share(name: str, value: ArrayLike) -> FloatArray:
    share = as_floats(name, value)
    reject_entries(name, share, ~((share >= 0) & (share <= 1)), "it must lie between 0 and 1")
    return share


def overflow_grid(
    m: int, delta: ArrayLike = 0.5, epsilon: ArrayLike = 0.5, *, sparse: bool = False
) -> OverflowNetwork:
    """Example 1 of the paper: m x m cells of four unit nodes, with all 4m² of inflow at one corner.

    Args:
        m: Cells along each side.
        delta: Scales the routing between cells; from 0 to 1. An array gives a stack of `routing`.
        epsilon: The share of overflow that moves on to the next cell. An array gives a stack of `overflow`.
        sparse: Return `scipy.sparse.csr_array` matrices.
    """
    m, sparse = check_count("m", m), check_flag("sparse", sparse)
    delta, epsilon = _share("delta", delta), _share("epsilon", epsilon)
    n, up = 4 * m * m, 4 * m
    row, column = np.divmod(np.arange(m * m), m)
    a, b, c, d = np.arange(n).reshape(-1, 4).T
    west, east, north = column > 0, column < m - 1, row < m - 1
    routing = [
        *((a, b, 0.4), (a, d, 0.4), (a[west], b[west] - 4, 0.19 * delta)),
        *((b, a, 0.1), (b, c, 0.1), (b[east], a[east] + 4, 0.79 * delta)),
        *((c, b, 0.4), (c, d, 0.4), (c[north & ~east], b[north & ~east] + up, 0.19 * delta)),
        *((d, a, 0.5), (d, c, 0.5)),
    ]
    overflow = [
        *((a, b, 0.05), (a, c, 0.9), (a, d, 0.05), (c, a, 0.9), (c, d, 0.1)),
        *((b[east], a[east] + 4, epsilon), (d[north], a[north] + up, epsilon)),
    ]
    return OverflowNetwork(
        n * np.eye(1, n)[0], np.ones(n), _matrix(n, routing, sparse), _matrix(n, overflow, sparse)
    )


def overflow_chain(n: int, *, sparse: bool = False) -> OverflowNetwork:
    """Example 2 of the paper: a line of n nodes on which pivoting takes 1 + n(n + 1)/2 linear solves.

    Served flow moves forwards and overflow moves back, so the nodes overflow one by one from the end.
    """
    n, sparse = check_count("n", n), check_flag("sparse", sparse)
    mu = 1 + np.arange(n - 1, -1, -1) / (n * (n + 1))
    mu[-1] = 1 / (2 * n)
    front = np.arange(n - 1)
    routing = _matrix(n, [(front, front + 1, 1.0)], sparse)
    return OverflowNetwork(
        np.eye(1, n)[0], mu, routing, _matrix(n, [(front + 1, front, 1 - 0.5 ** (n + 1))], sparse)
    )
