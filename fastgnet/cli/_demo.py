"""``fastgnet demo``."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

import fastgnet
from fastgnet.cli import _solve

if TYPE_CHECKING:
    from fastgnet.io import Model

# The service rate of each queue, in requests a second.
_QUEUES = {"gateway": 400, "web": 180, "search": 60, "cache": 500, "database": 75, "watchdog": 40}
_FORWARDS = {
    ("gateway", "web"): 0.9,
    ("gateway", "watchdog"): 0.1,
    ("web", "search"): 0.3,
    ("web", "cache"): 0.6,
    ("search", "database"): 0.8,
    ("cache", "database"): 0.5,
    ("database", "web"): 0.1,
}
_CANCELS = {("watchdog", "search"): 0.3, ("watchdog", "database"): 0.5}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--save", metavar="FILE", help="write the network to a .json or .npz file, to edit")
    _solve.add_solving_arguments(parser)


def _network() -> Model:
    p_plus, p_minus = (
        [[links.get((start, end), 0.0) for end in _QUEUES] for start in _QUEUES]
        for links in (_FORWARDS, _CANCELS)
    )
    return fastgnet.io.Model(
        "gnetwork",
        description="A web service at 140 requests a second, whose watchdog cancels slow work.",
        names=list(_QUEUES),
        mu=list(_QUEUES.values()),
        p_plus=p_plus,
        p_minus=p_minus,
        arrivals_plus=[140 * (name == "gateway") for name in _QUEUES],
    )


def run(arguments: argparse.Namespace) -> int:
    from fastgnet.cli import _output

    _output.check_destinations(arguments, [])
    model = _network()
    if arguments.save:
        fastgnet.save(arguments.save, model)
    code = _solve.solve_and_report(model, arguments)
    if not (arguments.json or arguments.quiet):
        file = arguments.save or "web.json"
        first = "" if arguments.save else f"run 'fastgnet demo --save {file}', "
        print(f"\nFor your own numbers: {first}edit the file, and run 'fastgnet solve {file}'.")
    return code
