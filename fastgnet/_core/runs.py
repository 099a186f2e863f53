"""What a family's report is given: a model, and ways to solve it while a bar shows."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from fastgnet._core.arrays import batch_shape, is_sparse
from fastgnet._core.errors import FastgnetError, InvalidModelError
from fastgnet._core.progress import progress
from fastgnet._core.records import Kind, ModelType, shape_of

Results = dict[str, Any]
_OWN_AXES = {Kind.VECTOR: 1, Kind.MATRIX: 2, Kind.BLOCKS: 3}
_FIRST_PART = 16
_PART_SECONDS = 0.25


def _join(parts: list[Results]) -> Results:
    methods = sorted({method for part in parts for method in part.get("method", "").split("+")})
    return {
        key: "+".join(methods) if key == "method" else np.concatenate([part[key] for part in parts])
        for key in parts[0]
    }


class Run(NamedTuple):
    # A `fastgnet.io.Model`.
    model: Any
    type: ModelType
    options: dict[str, Any]
    quiet: bool

    @property
    def names(self) -> Any:
        return self.model.names

    def progress(self, label: str, total: int | None = None) -> AbstractContextManager[Callable[[int], None]]:
        return progress(label, total, False if self.quiet else None)

    def solve_in_parts(self, fields: Collection[str], keys: Collection[str] | None = None) -> Results:
        """These fields of the result, which but for `method` have the axes of the batch first.

        `keys` are those that the solver reads, by default all.
        """
        model, kinds = self.model, self.type.kinds

        def solve(part: Any) -> Results:
            result = part.solve(**self.options)
            return {field: getattr(result, field) for field in fields}

        arrays = [key for key in keys or kinds if key in model and kinds[key] in _OWN_AXES]
        leading = {key: shape_of(model[key])[: -_OWN_AXES[kinds[key]]] for key in arrays}
        batch = batch_shape(**leading)
        if not math.prod(batch):
            raise InvalidModelError(f"the batch has shape {batch}, so there is nothing to solve")
        split = [key for key, axes in leading.items() if len(axes) == len(batch) and axes[:1] == batch[:1]]
        if not batch or any(is_sparse(model[key]) for key in split):
            with self.progress("Solving"):
                return solve(model)
        parts: list[Results] = []
        start, size = 0, _FIRST_PART
        with self.progress("Solving", batch[0]) as advance:
            while start < batch[0]:
                began, stop = time.perf_counter(), min(start + size, batch[0])
                try:
                    parts.append(solve(model.replace(**{key: model[key][start:stop] for key in split})))
                except FastgnetError:
                    # The message must count the members of the whole batch.
                    return solve(model)
                advance(stop - start)
                start, size = stop, size * (4 if time.perf_counter() - began < _PART_SECONDS / 2 else 1)
        return _join(parts)
