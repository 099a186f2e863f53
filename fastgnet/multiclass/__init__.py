"""G-networks with several classes of customer and of signal."""

from fastgnet.multiclass._solve import solve
from fastgnet.multiclass._state import Gradients, SteadyState

__all__ = ["Gradients", "SteadyState", "solve"]
