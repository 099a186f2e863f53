"""The memory and the codes that every G-network method shares.

Vectors over the queues are the rows of one matrix. For a single network a row is padded with idle
queues to whole vectors; for eight networks in lanes it holds one vector a queue. Code that treats
each queue alone runs along a row, and so serves both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from fastgnet_kernels.compile import inline
from fastgnet_kernels.memory import Matrix, Pointer, matrix, take
from fastgnet_kernels.vector import LANES, padded

EPSILON = 2.0**-52
# Smaller flows and probabilities are near underflow, so no relative accuracy is asked of them.
NEGLIGIBLE = 1e-290
SMALLEST_MU = 1e-250
LARGEST_RATE = 1e250

# Rows. FLOW is q μ; PLUS and MINUS are its products with P±; IMAGE is the right side of the equation.
MU, ARRIVALS_PLUS, ARRIVALS_MINUS, LEAK, Q, FLOW, PLUS, MINUS, IMAGE = range(9)
# The shape of the error bound, and the products of SHAPE μ with P±.
SHAPE, SHAPE_PLUS, SHAPE_MINUS = range(9, 12)
# Each method names the rows from here on for itself.
OWN = 12
ROWS = OWN + 8

# Slots of a job's state. The first four are its report.
ERROR_BOUND, RESIDUAL, ITERATIONS, OUTCOME = range(4)
REPORT = 4
METHOD, HAS_SHAPE = range(4, 6)
OWN_SLOTS = 6
SLOTS = 16

# Statuses. A report's OUTCOME is status * METHODS + method.
CONVERGED, OUT_OF_STEPS, STALLED, HARD, CYCLIC, INVALID, RUNNING = range(7)
FEEDFORWARD, ANDERSON, FOURNEAU, NEWTON, NEWTON_Z, FIXED_POINT = range(6)
METHODS = 8


class Network(NamedTuple):
    p_plus: Matrix
    p_minus: Matrix
    n: int


class Job(NamedTuple):
    """One network under way. All that changes is in memory, so work can pause after any step."""

    network: Network
    rows: Matrix
    state: Pointer
    # n x n scratch matrices, for the methods that factor.
    square: Matrix
    tol: float
    max_iter: int
    trace: Pointer
    trace_length: int
    # Whether the caller routes FLOW between Anderson steps, which it can do on several threads.
    caller_routes: bool


@inline
def count_step(job: Job, error: float) -> bool:
    """Record one iteration; true if it was the last one allowed."""
    done = int(job.state[ITERATIONS])
    if done < job.trace_length:
        job.trace[done] = error
    job.state[ITERATIONS] = done + 1
    return done + 1 >= job.max_iter


@inline
def run_to_end(advance: Callable[[Job], int], job: Job) -> int:
    status = RUNNING
    while status == RUNNING:
        status = advance(job)
    return status


@inline
def square_stride(n: int) -> int:
    # Rows a large power of two apart would compete for the same cache lines.
    return padded(n) + LANES if padded(n) % 64 == 0 else padded(n)


def work_length(n: int, squares: int) -> int:
    """The floats that `carve` needs, with room for `squares` scratch matrices."""
    return SLOTS + (ROWS + squares * n) * (n + 2 * LANES) + 3 * LANES


@inline
def carve(work: Pointer, n: int) -> tuple[Matrix, Pointer, Matrix]:
    """A job's rows, state and scratch matrices."""
    state, work = take(work, SLOTS)
    rows, work = take(work, ROWS * padded(n))
    return matrix(rows, padded(n)), state, matrix(work, square_stride(n))
