"""Seeded test problems from the literature."""

from fastgnet.examples._gnetwork import GNetworkExample, almost_triangular, convex, convex_case, tridiagonal
from fastgnet.examples._markov import (
    qbd_random_environment,
    qbd_ring,
    qbd_teletraffic,
    qbd_two_phase,
    qbd_uniform,
    random_mg1,
    random_qbd,
)
from fastgnet.examples._overflow import OverflowNetwork, overflow_chain, overflow_grid
from fastgnet.examples._sparse import sparse_case, sparse_grid, sparse_ring, sparse_tandem

__all__ = [
    "GNetworkExample",
    "OverflowNetwork",
    "almost_triangular",
    "convex",
    "convex_case",
    "overflow_chain",
    "overflow_grid",
    "qbd_random_environment",
    "qbd_ring",
    "qbd_teletraffic",
    "qbd_two_phase",
    "qbd_uniform",
    "random_mg1",
    "random_qbd",
    "sparse_case",
    "sparse_grid",
    "sparse_ring",
    "sparse_tandem",
    "tridiagonal",
]
