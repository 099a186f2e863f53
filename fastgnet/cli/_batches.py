"""Solve a batch in parts, so that a bar can show how far it is."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgnet._core.arrays import batch_shape, is_sparse
from fastgnet._core.errors import FastgnetError, InvalidModelError
from fastgnet._core.progress import progress
from fastgnet.io import Model
from fastgnet.io._families import FAMILIES, Kind
from fastgnet.io._model import CHAINS, shape_of

Results = dict[str, Any]
_OWN_AXES = {Kind.VECTOR: 1, Kind.MATRIX: 2, Kind.BLOCKS: 3}
_FIRST_PART = 16
_PART_SECONDS = 0.25


def _leading_axes(model: Model) -> dict[str, tuple[int, ...]]:
    family = FAMILIES[model.family]
    # G and R do not depend on the boundary.
    kinds = family.required if model.family in CHAINS else family.kinds
    return {key: shape_of(model[key])[: -_OWN_AXES[kinds[key]]] for key in model if key in kinds}


def _join(parts: list[Results]) -> Results:
    methods = sorted({method for part in parts for method in part["method"].split("+")})
    return {
        key: "+".join(methods) if key == "method" else np.concatenate([part[key] for part in parts])
        for key in parts[0]
    }


def solve_in_parts(model: Model, solve: Callable[[Model], Results], quiet: bool) -> Results:
    """All that `solve` returns, but for the method, must have the axes of the batch first."""
    leading = _leading_axes(model)
    batch = batch_shape(**leading)
    if not math.prod(batch):
        raise InvalidModelError(f"the batch has shape {batch}, so there is nothing to solve")
    split = [key for key, axes in leading.items() if len(axes) == len(batch) and axes[:1] == batch[:1]]
    if not batch or any(is_sparse(model[key]) for key in split):
        with progress("Solving", show=False if quiet else None):
            return solve(model)

    def members(start: int, stop: int) -> Model:
        return model.replace(**{key: model[key][start:stop] for key in split})

    parts: list[Results] = []
    start, size = 0, _FIRST_PART
    with progress("Solving", batch[0], show=False if quiet else None) as advance:
        while start < batch[0]:
            began, stop = time.perf_counter(), min(start + size, batch[0])
            try:
                parts.append(solve(members(start, stop)))
            except FastgnetError:
                # The message must count the members of the whole batch.
                return solve(model)
            advance(stop - start)
            start, size = stop, size * (4 if time.perf_counter() - began < _PART_SECONDS / 2 else 1)
    return _join(parts)
