"""The workspace: one matrix whose rows are named here. It holds all progress, so a solve can pause.

A *group* is a stretch of `ORDER` that is solved at once. No flow leads back to an earlier group.
"""

from __future__ import annotations

from fastgnet_kernels.compile import inline
from fastgnet_kernels.memory import Matrix, Pointer, as_integers

# Floats by node. `VALUE` is the rate of a stable node, and the rate less the capacity of any other.
CAPACITY, INFLOW, VALUE, PENDING = range(4)
# Floats by place in the group: the row sums and the right-hand side of its linear system.
SUMS, RIGHT_SIDE = range(4, 6)
# Integers. `POSITION` inverts `ORDER`, and `GROUP_END` is indexed by the start of a group.
MODE, ORDER, POSITION, GROUP_END = range(6, 10)
# Integers for searching the graph.
LABEL, LOWLINK, CURSOR, PATH, WAITING = range(10, 15)
# Each matrix owns a run of rows, at these offsets.
SCALE, LEAK, STARTS = range(3)
ROUTING, OVERFLOW = 15, 18
STATE = 21
ROWS = 22

# The integers of the `STATE` row.
MEMBER, PHASE, LOW, HIGH, BELOW, ABOVE, ENTRIES, ELIMINATED, STEPS, SOLVES = range(10)
FRESH, IDLE_STEPS, FEWEST_FLIPS, MOST_GUESSED, FORM, ROUTING_PLACE, OVERFLOW_PLACE, NEW_ORDER = range(10, 18)
# Its floats.
MASS, UNIT = 19, 20
LEAST_WIDTH = 24

# Modes. A saturated node serves at capacity, and its excess is dropped for now. An overflowing node
# is known to pass its excess on, and a guessed one is only assumed to.
STABLE, SATURATED, OVERFLOWING, GUESSED = range(4)

# A rate this close to the capacity, relatively, ties with it.
TIE = 2.0**-44


@inline
def integers(work: Matrix, row: int) -> Pointer:
    return as_integers(work[row])
