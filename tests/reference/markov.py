"""Structured chains the slow way: textbook algorithms in 120 digits, and chains written out in full."""

import decimal

import mpmath
import numpy as np

_DIGITS = decimal.Context(prec=120, Emin=-(10**9), Emax=10**9)
# Faint killing makes every matrix nonsingular and every iteration quadratic, and picks the minimal G.
_KILLING = decimal.Decimal("1e-70")
_exact = np.frompyfunc(decimal.Decimal, 1, 1)


def _solve(a, b):
    both = np.hstack([a, b])
    for row in range(len(a)):
        both[row] = both[row] / both[row, row]
        for other in range(len(a)):
            if other != row and both[other, row]:
                both[other] = both[other] - both[other, row] * both[row]
    return both[:, len(a) :]


def _generator(blocks, leaks):
    """The blocks in many digits, with the diagonal of blocks[1] rebuilt from the rest."""
    blocks = _exact(np.array(blocks, dtype=float))
    np.fill_diagonal(blocks[1], decimal.Decimal(0))
    outflow = blocks.sum((0, 2)) + _exact(np.zeros(len(blocks[0])) + leaks)
    np.fill_diagonal(blocks[1], -outflow - _KILLING * (min(filter(None, outflow), default=1)))
    return blocks


def _logarithmic_reduction(down, local, up):
    identity = _exact(np.eye(len(down)))
    fall, rise = _solve(-local, down), _solve(-local, up)
    g, carried = fall, rise
    while (carried @ fall).max() > _KILLING or (
        min(rise.max(), fall.max()) > 0.01 and carried.max() > _KILLING
    ):
        stay = identity - fall @ rise - rise @ fall
        fall, rise = _solve(stay, fall @ fall), _solve(stay, rise @ rise)
        g, carried = g + carried @ fall, carried @ rise
    return g


def _grouped(blocks):
    """The QBD whose level is a group of levels of a chain of M/G/1 type."""
    size, zero = len(blocks) - 2, blocks[0] * 0

    def part(offset):
        places = [[offset + j - i + 1 for j in range(size)] for i in range(size)]
        return np.block([[blocks[at] if 0 <= at < len(blocks) else zero for at in row] for row in places])

    return part(-size), part(0), part(size)


def qbd_solution(down, local, up, leaks=0.0):
    """G and R."""
    with decimal.localcontext(_DIGITS):
        down, local, up = _generator([down, local, up], leaks)
        g = _logarithmic_reduction(down, local, up)
        return g.astype(float), (up @ _solve(-local - up @ g, _exact(np.eye(len(g))))).astype(float)


def mg1_solution(blocks, leaks=0.0):
    k = len(blocks[0])
    with decimal.localcontext(_DIGITS):
        return _logarithmic_reduction(*_grouped(_generator(blocks, leaks)))[:k, -k:].astype(float)


def gm1_solution(blocks, leaks=0.0):
    """Transposing turns the equation for R into that for G."""
    k = len(blocks[0])
    with decimal.localcontext(_DIGITS):
        transposed = _generator(blocks, leaks).transpose(0, 2, 1)
        return _logarithmic_reduction(*_grouped(transposed))[:k, -k:].T.astype(float)


@mpmath.workdps(90)
def nearest_solution(blocks, start, of_rates=False):
    """G or R of a long series with few blocks, by mpmath's root finder; and 1 less its spectral radius."""
    k = len(start)
    terms = {at: mpmath.matrix(block.tolist()) for at, block in enumerate(blocks) if at == 1 or block.any()}
    for row in range(k):
        terms[1][row, row] = 0
        terms[1][row, row] = -mpmath.fsum(entry for term in terms.values() for entry in term[row, :])

    def square(entries):
        return mpmath.matrix([list(entries[row * k : row * k + k]) for row in range(k)])

    def residual(*entries):
        x = square(entries)
        return list(sum((x**at * term if of_rates else term * x**at for at, term in terms.items()), 0 * x))

    found = square(mpmath.findroot(residual, start.ravel().tolist(), tol=1e-70))
    return np.array(found.tolist(), float), float(1 - max(map(abs, mpmath.eig(found)[0])))


def level_vectors(block_at, top):
    """The stationary vector of each level up to `top`, by plain GTH on the whole chain.

    ``block_at(i, j)`` gives the moves from level i to level j, or None. Level 0 must hold a recurrent state.
    """
    sizes = [len(block_at(level, level)) for level in range(top + 1)]
    edges = np.append(0, np.cumsum(sizes))
    chain = np.zeros((edges[-1], edges[-1]))
    for i in range(top + 1):
        for j in range(top + 1):
            if (block := block_at(i, j)) is not None:
                chain[edges[i] : edges[i + 1], edges[j] : edges[j + 1]] = block
    for state in range(len(chain) - 1, 0, -1):
        into, out = np.flatnonzero(chain[:state, state]), np.flatnonzero(chain[state, :state])
        chain[into, state] /= chain[state, out].sum()
        chain[np.ix_(into, out)] += np.outer(chain[into, state], chain[state, out])
    pi = np.ones(len(chain))
    for state in range(1, len(chain)):
        pi[state] = pi[:state] @ chain[:state, state]
    return np.split(pi / pi.sum(), edges[1:-1])


def qbd_levels(down, local, up, local0, up0, down1, top):
    special = {(0, 0): local0, (0, 1): up0, (1, 0): down1, (top, top): local + up}
    return level_vectors(lambda i, j: special.get((i, j), {-1: down, 0: local, 1: up}.get(j - i)), top)
