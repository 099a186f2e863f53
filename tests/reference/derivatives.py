"""Derivatives of chains by differences in 80 digits, which owe nothing to the implicit equations."""

import mpmath
import numpy as np

_STEP = "1e-35"


def _solve_qbd(down, local, up):
    """Logarithmic reduction on the blocks of a generator."""
    identity = mpmath.eye(down.rows)
    times = (-local) ** -1
    fall, rise = times * down, times * up
    g, carried = fall, rise
    while mpmath.mnorm(carried * fall, 1) > 1e-65:
        stay = (identity - fall * rise - rise * fall) ** -1
        fall, rise = stay * fall * fall, stay * rise * rise
        g, carried = g + carried * fall, carried * rise
    return g, up * (-local - up * g) ** -1


def _stationary(chain):
    system = chain.T.copy()
    system[0, :] = mpmath.ones(1, chain.rows)
    return [mpmath.lu_solve(system, mpmath.eye(chain.rows)[:, 0])]


def _along(solve, blocks, changes, local, leaks, leak_changes):
    """The diagonal of the block numbered `local` is rebuilt, so that rows lose exactly their leaks."""
    k = len(blocks[0])

    def at(step):
        moved = [
            mpmath.matrix(a.tolist()) + step * mpmath.matrix(b.tolist())
            for a, b in zip(blocks, changes, strict=True)
        ]
        for row, (leak, change) in enumerate(np.broadcast(leaks + np.zeros(k), leak_changes)):
            moved[local][row, row] -= sum(sum(block[row, :]) for block in moved) + leak + step * change
        return solve(*moved)

    with mpmath.workdps(80):
        step = mpmath.mpf(_STEP)
        return [np.array(((b - a) / step).tolist(), float) for a, b in zip(at(0), at(step), strict=True)]


def of_qbd(blocks, changes, leaks=0.0, leak_changes=0.0):
    """dG and dR, in either kind of time."""
    return _along(_solve_qbd, blocks, changes, 1, leaks, leak_changes)


def of_stationary(chain, change):
    return _along(_stationary, [chain], [change], 0, 0.0, 0.0)[0][:, 0]
