"""Turn any `scipy.sparse` matrix, or a stack of them, into checked CSR arrays of one type."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgnet._core.arrays import (
    FloatArray,
    as_floats_with_epsilon,
    entry_name,
    is_sparse,
    require_nonnegative,
    require_square,
)
from fastgnet._core.errors import InvalidModelError


class Csr(NamedTuple):
    """Square matrices with finite, nonnegative entries. The rows of a stack follow each other.

    The arrays are contiguous and writable, and may be the caller's own memory. Within a row, entries
    come in any order, may be zero and may repeat a column, in which case they add up.
    """

    shape: tuple[int, ...]
    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: FloatArray
    # Of the dtype that was given, for judging row sums.
    epsilon: float

    def member(self, place: int = 0) -> Any:
        """One matrix of the flattened stack, as a `csr_array` of its own."""
        from scipy import sparse

        n = self.shape[-1]
        starts = self.starts[place * n : (place + 1) * n + 1]
        part = slice(starts[0], starts[-1])
        arrays = self.values[part], self.columns[part], starts - starts[0]
        return sparse.csr_array(arrays, shape=(n, n), copy=True)


def holds_sparse(value: object) -> bool:
    """Whether this is a sparse matrix, or a list or tuple that starts with one."""
    return is_sparse(value[0] if isinstance(value, list | tuple) and value else value)


def as_csr(name: str, value: Any, any_values: bool = False) -> Csr:
    """Convert and check a sparse or dense square matrix, or a stack or list of them.

    With `any_values` the entries are left for the caller to check.
    """
    from scipy import sparse

    if holds_sparse(value) and not is_sparse(value):
        return _stack(
            name, [as_csr(f"{name}[{place}]", item, any_values) for place, item in enumerate(value)]
        )
    epsilon = None
    if not is_sparse(value):
        value, epsilon = as_floats_with_epsilon(name, value)
    shape = tuple(value.shape)
    n = require_square(name, shape, stacked=True)
    if n > np.iinfo(np.int32).max:
        raise InvalidModelError(f"{name} has shape {shape}: the limit is {np.iinfo(np.int32).max} rows")
    if len(shape) > 2:
        value = value.reshape((int(np.prod(shape[:-1])), n))
    rows = value.tocsr() if is_sparse(value) else sparse.csr_array(value)
    starts = np.require(rows.indptr, np.int64, ["C", "A", "W"])
    count = _checked_count(name, starts, rows)
    values, given = as_floats_with_epsilon(name, rows.data[:count])
    csr = Csr(
        shape, starts, np.require(rows.indices[:count], np.int32, ["C", "A", "W"]), values, epsilon or given
    )
    if any_values or not count or (values.min() >= 0 and values.max() < np.inf):
        return csr
    return _summed_and_checked(name, csr)


def _checked_count(name: str, starts: NDArray[np.int64], rows: Any) -> int:
    """The number of entries. SciPy takes index arrays on trust, and a kernel would follow them anywhere."""
    count, (height, width) = int(starts[-1]), rows.shape
    rising = len(starts) == height + 1 and starts[0] == 0 and (starts[1:] >= starts[:-1]).all()
    if not rising or count > min(len(rows.indices), len(rows.data)):
        raise InvalidModelError(f"{name} is a damaged sparse matrix: its row pointers do not fit its entries")
    # Read as unsigned, a negative index is a huge one.
    if count and rows.indices[:count].view(f"u{rows.indices.itemsize}").max() >= width:
        raise InvalidModelError(f"{name} is a damaged sparse matrix: a column is outside 0 to {width - 1}")
    return count


def _summed_and_checked(name: str, csr: Csr) -> Csr:
    """Add up repeated entries, of which a negative one may be part; then name the first bad entry."""
    from scipy import sparse

    size = len(csr.starts) - 1, csr.shape[-1]
    rows = sparse.csr_array((csr.values, csr.columns, csr.starts), shape=size, copy=True)
    rows.sum_duplicates()
    bad = ~((rows.data >= 0) & (rows.data < np.inf))
    if bad.any():
        entry = int(np.argmax(bad))
        row = np.searchsorted(rows.indptr, entry, side="right") - 1
        index = [int(i) for i in (*np.unravel_index(row, csr.shape[:-1]), rows.indices[entry])]
        require_nonnegative(entry_name(name, index), np.asarray(rows.data[entry]))
    return Csr(csr.shape, rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data, csr.epsilon)


def _stack(name: str, members: list[Csr]) -> Csr:
    shape = members[0].shape
    for place, member in enumerate(members):
        if member.shape != shape:
            raise InvalidModelError(f"{name}[{place}] has shape {member.shape}, but {name}[0] has {shape}")
    lengths = np.concatenate([[0], *(np.diff(member.starts) for member in members)])
    return Csr(
        (len(members), *shape),
        np.cumsum(lengths, dtype=np.int64),
        np.concatenate([member.columns for member in members]),
        np.concatenate([member.values for member in members]),
        max(member.epsilon for member in members),
    )
