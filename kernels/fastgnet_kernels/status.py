"""How a kernel, or the code that drives it, ended."""

from __future__ import annotations

from fastgnet_kernels.codes import Code


class Status(Code):
    """`fastgnet.jit` publishes the numbers of CONVERGED, STALLED and INVALID, so those never change."""

    CONVERGED = 0
    # `max_iter` was reached.
    OUT_OF_STEPS = 1
    # The error stopped falling before it reached `tol`.
    STALLED = 2
    # This method cannot prove `tol` for this model, or would take too long. Another may.
    HARD = 3
    # The method needs a network without cycles.
    CYCLIC = 4
    # The input breaks a rule. The interface looks for which.
    INVALID = 5
    # A slice of time is over: call again with the same workspace.
    RUNNING = 6
    # The kernel waits for its driver to do a step that it cannot, such as a sparse factorisation.
    WAITING = 7
    # The model has no stationary distribution.
    UNSTABLE = 8
    # A pivot was zero, or the answer is not unique.
    SINGULAR = 9
    # A number left the range of float64.
    OUT_OF_RANGE = 10
    # No parameters give the target.
    UNREACHABLE = 11
    # The work would not fit in memory.
    TOO_LARGE = 12
    # This kernel leaves the model to another, which suits it better.
    DEFERRED = 13
