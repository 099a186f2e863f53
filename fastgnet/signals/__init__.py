"""G-networks whose signals trigger moves, remove batches, empty a queue or refill it."""

from fastgnet.signals._solve import solve
from fastgnet.signals._state import Gradients, SteadyState

__all__ = ["Gradients", "SteadyState", "solve"]
