"""G-networks with more kinds of signal, and with classes, over a grid of sizes and batches."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

import fastgnet as fg

from ..baselines import signals as rivals
from . import Contest, Program, Row, Workload

# The shares of served customers that stay customers, and that become signals.
_ROUTING = {"open": (0.4, 0.2), "tight": (0.7, 0.2)}
_CLASSES, _KINDS, _SIZES = 3, 2, 3


class Cell(NamedTuple):
    family: str
    routing: str
    n: int
    members: int


def _rows(rng: np.random.Generator, rows: int, columns: int, total: Any) -> Any:
    weights = rng.random((rows, columns))
    return total * weights / weights.sum(1, keepdims=True)


@lru_cache(maxsize=1)
def _problem(cell: Cell) -> tuple[Any, ...]:
    """The arrays in the order of the solver's arguments, for loads of about a half."""
    rng, n, (passing, signalling) = np.random.default_rng(cell[2:]), cell.n, _ROUTING[cell.routing]
    leading = (cell.members,) * (cell.members > 1)
    if cell.family == "multiclass":
        size = n * _CLASSES
        return (
            rng.uniform(1, 2, (n, _CLASSES)),
            _rows(rng, size, size, passing).reshape(n, _CLASSES, n, _CLASSES),
            _rows(rng, size, n * _KINDS, signalling).reshape(n, _CLASSES, n, _KINDS),
            rng.uniform(0.2, 0.9, (*leading, n, _CLASSES)) * 1.5 * (1 - passing) / _CLASSES,
            rng.uniform(0, 0.2, (n, _KINDS)),
            rng.random((n, _KINDS, _CLASSES)),
        )
    everyone = 0.2 * (rng.random(n) < 0.3)
    return (
        rng.uniform(1, 2, n),
        _rows(rng, n, n, passing),
        _rows(rng, n, n, signalling),
        rng.uniform(0.2, 0.9, (*leading, n)) * 1.5 * (1 - passing),
        rng.uniform(0, 0.2, n),
        _rows(rng, n, n, 0.4),
        _rows(rng, n, _SIZES, 1 - everyone[:, None]),
        everyone,
        rng.random(n) < 0.2,
    )


def _error(cell: Cell, q: Any) -> float:
    """How far one sweep moves q, in relative terms."""
    mu, p_plus, p_minus, plus, minus, *rest = _problem(cell)
    q = q.reshape(plus.shape)
    if cell.family == "multiclass":
        signals = minus + np.tensordot(q * mu, p_minus)
        image = (plus + np.tensordot(q * mu, p_plus)) / (mu + np.einsum("...im,imc->...ic", signals, *rest))
    else:
        trigger, batch, everyone, resets = rest
        signals, moving = minus + (q * mu) @ p_minus, trigger.sum(1)
        removed = (batch * np.cumsum(q[..., None] ** np.arange(_SIZES), -1)).sum(-1)
        removed += everyone / np.maximum(1 - q, 1e-300)
        arriving = plus + (q * mu) @ p_plus + (q * signals) @ trigger + resets * signals
        image = np.minimum(1, arriving / (mu + signals * (moving + (1 - moving) * removed)))
    return float(np.abs(image / q - 1).max())


def _ours(cell: Cell) -> Program:
    mu, p_plus, p_minus, plus, minus, *rest = _problem(cell)
    solve = getattr(fg, cell.family).solve
    if cell.family == "multiclass":
        (kill,) = rest
        return Program(lambda: solve(mu, p_plus, p_minus, plus, minus, kill=kill).q, partial(_error, cell))
    trigger, batch, everyone, resets = rest

    def run() -> Any:
        return solve(
            mu,
            p_plus,
            p_minus,
            plus,
            minus,
            trigger=trigger,
            batch=batch,
            catastrophe=everyone,
            resets=resets,
        ).q

    return Program(run, partial(_error, cell))


def _rivals(cell: Cell) -> dict[str, Program]:
    programs: dict[str, Any] = {"loops": rivals.signal_loops, "sweeps": rivals.signal_sweeps}
    if cell.family == "multiclass":
        programs = {"loops": rivals.class_loops, "sweeps": rivals.class_sweeps}
    return {
        name: Program(partial(run, *_problem(cell)), partial(_error, cell)) for name, run in programs.items()
    }


def _row(family: str, title: str) -> Row:
    cells = [Cell(family, kind, n, members) for kind in _ROUTING for n in (10, 100) for members in (1, 1024)]
    contests = [
        Contest(
            Workload(
                "{}.{}.n{}.batch{}".format(*cell), partial(_ours, cell), cell.n == 10 or cell.members == 1
            ),
            partial(_rivals, cell),
        )
        for cell in cells
    ]
    return Row(f"{title}, {len(cells)} cells", "the best of NumPy and Numba", 2, contests, floor=0.8)


ROWS = [
    _row("signals", "Triggers, batches, catastrophes and resets"),
    _row("multiclass", "Three classes of customer and two of signal"),
]
WORKLOADS = [contest.ours for row in ROWS for contest in row.contests]
