"""What a SciPy user would write for the stationary vector of a sparse chain."""

from __future__ import annotations

from typing import Any

import numpy as np


def superlu_stationary(generator: Any) -> Any:
    """Fix the first probability, and factor the rest in the best of SuperLU's orders, without pivoting."""
    from scipy.sparse.linalg import splu

    system = generator.T.tocsc()
    factors = splu(system[1:, 1:], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    weights = np.append(1.0, factors.solve(-system[1:, [0]].toarray().ravel()))
    return weights / weights.sum()
