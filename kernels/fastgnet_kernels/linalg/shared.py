"""The routines of `product` and `lu` that dozens of entry points need, each compiled once for all of them."""

from __future__ import annotations

from fastgnet_kernels.linalg import lu
from fastgnet_kernels.linalg import product as products
from fastgnet_kernels.linalg.linking import linked
from fastgnet_kernels.linalg.lu import NONSINGULAR as NONSINGULAR
from fastgnet_kernels.memory import Matrix, Pointer


@linked
def product(c: Matrix, a: Matrix, b: Matrix, rows: int, depth: int, columns: int, add: bool) -> None:
    products.product(c, a, b, rows, depth, columns, add)


@linked
def row_product(c: Pointer, a: Pointer, b: Matrix, depth: int, columns: int, add: bool) -> None:
    products.row_product(c, a, b, depth, columns, add)


@linked
def invert(a: Matrix, n: int, sums: Pointer, gth: bool) -> int:
    return lu.invert(a, n, sums, gth)


@linked
def factor_rows(a: Matrix, n: int, sums: Pointer, gth: bool, step: int, start: int, stop: int) -> int:
    return lu.factor_rows(a, n, sums, gth, step, start, stop)
