"""Peel off the queues that no cycle feeds, level by level. Each is final once those before it are."""

from __future__ import annotations

from fastgnet_kernels.compile import inline, inner
from fastgnet_kernels.gnetwork.reach import SCATTERED, Span, append_lanes
from fastgnet_kernels.gnetwork.surveyed.layout import Survey, span
from fastgnet_kernels.linalg.dense import fill
from fastgnet_kernels.memory import Pointer
from fastgnet_kernels.vector import LANES, first_lanes, load, load_masked, store, where

# A head with a smaller share of the links saves less than skipping it costs.
_LEAST_HEAD = 0.125


@inline
def _count(links: Span, senders: Pointer) -> None:
    values, columns, first, count = links
    if first == SCATTERED:
        for entry in range(count):
            senders[columns[entry]] += values[entry] > 0.0
    else:
        for at in range(0, count, LANES):
            linked = load_masked(values, at, first_lanes(count - at)) > 0.0
            store(senders, first + at, load(senders, first + at) + where(linked, 1.0, 0.0))


@inner
def count_senders(survey: Survey, start: int, stop: int, senders: Pointer) -> None:
    """The links into each queue from these places of the order. `senders` needs a spare vector."""
    fill(senders, 0.0, survey.n + LANES)
    for place in range(start, stop):
        _count(span(survey.plus, survey.order[place]), senders)
        _count(span(survey.minus, survey.order[place]), senders)


@inline
def _count_down(links: Span, waiting: Pointer, order: Pointer, found: int) -> int:
    values, columns, first, count = links
    if first == SCATTERED:
        for entry in range(count):
            if values[entry] > 0.0:
                waiting[columns[entry]] -= 1.0
                order[found] = columns[entry]
                found += waiting[columns[entry]] == 0.0
    else:
        for at in range(0, count, LANES):
            linked = load_masked(values, at, first_lanes(count - at)) > 0.0
            left = load(waiting, first + at) - where(linked, 1.0, 0.0)
            store(waiting, first + at, left)
            found = append_lanes(order, found, first + at, linked & (left <= 0.0))
    return found


@inner
def find_order(survey: Survey, waiting: Pointer) -> None:
    """`waiting` holds the senders of each queue."""
    n, order, facts, found, done, followed = survey.n, survey.order, survey.facts, 0, 0, 0
    for at in range(0, n, LANES):
        found = append_lanes(order, found, at, first_lanes(n - at) & (load(waiting, at) <= 0.0))
    while done < found:
        survey.level_ends[facts.levels], facts.levels = found, facts.levels + 1
        for place in range(done, found):
            for side in (survey.plus, survey.minus):
                links = span(side, order[place])
                found, followed = _count_down(links, waiting, order, found), followed + links.count
        done = survey.level_ends[facts.levels - 1]
    if found < n and followed < _LEAST_HEAD * facts.links:
        found = facts.levels = 0
    facts.head = place = found
    for queue in range(n):
        if not found or waiting[queue] > 0.0:
            order[place] = queue
            place += 1
