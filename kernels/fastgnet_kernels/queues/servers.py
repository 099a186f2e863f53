"""The MAP/PH/c queue, with an optional capacity and impatience.

The busy servers are counted by how many are in each phase. Up to the level at which all are busy, and beyond
it with a capacity or impatience, the blocks form a `Ladder`. Otherwise the higher levels are those of a
MAP/MAP/1 queue, whose one server is all of them together.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fastgnet_kernels.compile import inner, kernel
from fastgnet_kernels.markov.distribution import Levels
from fastgnet_kernels.markov.ladder import Ladder, Rung, table_for
from fastgnet_kernels.markov.listed import Listed, Tail
from fastgnet_kernels.markov.records import Cause, Failure, Settings
from fastgnet_kernels.memory import Array, Pointer, pointer
from fastgnet_kernels.queues import driver, limits
from fastgnet_kernels.queues.absorption import Column, Time
from fastgnet_kernels.queues.chain import IndependentChain, weighted
from fastgnet_kernels.queues.delays import Countdown, Phased, Tour
from fastgnet_kernels.queues.line import Line
from fastgnet_kernels.queues.processes import Process
from fastgnet_kernels.queues.sources import occupancies, occupancy_count
from fastgnet_kernels.status import Status

# With impatience, the levels end where they hold this share of the mass of those with all servers busy.
_LAST_SHARE = 1e-30
_MOST_REMEMBERED_LEVELS = 1000


class Station(NamedTuple):
    arrivals: Process
    # The service time.
    alpha: Array
    T: Array
    exits: Array
    servers: int
    capacity: int | None
    # The rate at which each waiting customer leaves.
    impatience: float


@inner
def _add(block: Pointer, columns: int, m: int, origin: int, target: int, rate: float) -> None:
    """A move of the servers, which leaves the m arrival phases alone."""
    for phase in range(m):
        block[(origin * m + phase) * columns + target * m + phase] += rate


@inner
def _add_arrivals(
    block: Pointer, columns: int, m: int, origin: int, target: int, rates: Pointer, weight: float
) -> None:
    for row in range(m):
        for column in range(m):
            block[(origin * m + row) * columns + target * m + column] += weight * rates[row * m + column]


@kernel
def _assemble(
    data: Array,
    table: Array,
    others: Array,
    states: Array,
    arrivals: Array,
    service: Array,
    servers: int,
    impatience: float,
) -> bool:
    """Fill the zeroed blocks, in which the arrival phase runs fastest. False if a rate overflows.

    `service` holds T, and under it alpha and the exit rates. `others` and `states` are the `occupancies` of
    all the servers. A state keeps its number when a server in the last phase falls idle.
    """
    m, phases, top = arrivals.shape[1], service.shape[1], len(table) - 1
    d0, d1, fastest = pointer(arrivals), pointer(arrivals) + m * m, 0.0
    for level in range(top + 1):
        down, local = pointer(data) + table[level, Rung.DOWN], pointer(data) + table[level, Rung.LOCAL]
        up, k, busy = pointer(data) + table[level, Rung.UP], table[level, Rung.PHASES], min(level, servers)
        below, above = table[max(level - 1, 0), Rung.PHASES], table[min(level + 1, top), Rung.PHASES]
        for state in range(k // m):
            _add_arrivals(local, k, m, state, state, d0, 1.0)
            if level >= servers:
                _add_arrivals(up, k, m, state, state, d1, 1.0)
                _add(down, k, m * (level > servers), state, state, (level - servers) * impatience)
        for way in range(len(states)):
            rest = states[way, phases - 1]
            # Of these others, so many are busy in the last phase.
            last = others[way, phases - 1] - (servers - busy)
            for phase in range(phases):
                state, count = states[way, phase], 1 + (others[way, phase] if phase < phases - 1 else last)
                if level < servers and last >= -1:
                    _add_arrivals(up, above, m, rest, state, d1, service[phases, phase])
                if last >= 0:
                    served = count * service[phases + 1, phase]
                    fastest = max(fastest, (level - busy) * impatience - busy * service[phase, phase])
                    _add(down, below, m * (level <= servers), state, rest, served)
                    for to in range(phases):
                        _add(local, k, m, state, states[way, to], count * service[phase, to])
                        _add(
                            down,
                            k,
                            m * (level > servers),
                            state,
                            states[way, to],
                            served * service[phases, to],
                        )
    return fastest < math.inf


@lru_cache(maxsize=32)
def _layout(servers: int, phases: int, m: int, top: int) -> tuple[Array, int, tuple[Array, Array]]:
    """The table of a ladder, the length of its blocks, and the occupancies."""
    sizes = np.full(top + 3, m * occupancy_count(servers, phases))
    sizes[0], sizes[1 : servers + 1] = 0, m
    for _ in range(phases - 1):
        sizes[1 : servers + 1].cumsum(out=sizes[1 : servers + 1])
    return *table_for(sizes), occupancies(servers, phases)


def _ladder(station: Station, top: int) -> Ladder:
    """The levels up to `top`, which is at least the number of servers.

    If they would not fit, the facts of TOO_LARGE are the phases of the widest level and the levels.
    """
    servers, phases, m = station.servers, len(station.alpha), station.arrivals.phases
    k = m * occupancy_count(servers, phases)
    # The levels below that of all servers are narrower.
    widest = top - servers + 2 + servers // (2 * phases - 1)
    floats = (3 * widest + limits.MATRICES_TO_SOLVE) * k * k + (top + 1) * (2 * k + 12)
    if 8 * floats > limits.memory() // 2:
        raise Failure(Status.TOO_LARGE, Cause.NONE, k, top + 1)
    table, length, ways = (_layout if top < _MOST_REMEMBERED_LEVELS else _layout.__wrapped__)(
        servers, phases, m, top
    )
    data, service = (
        np.zeros(length),
        np.concatenate((station.T, station.alpha, station.exits), None).reshape(-1, phases),
    )
    if not _assemble(data, table, *ways, station.arrivals.pair, service, servers, station.impatience):
        raise Failure(Status.OUT_OF_RANGE, Cause.QBD_RANGE)
    return Ladder(data, table, k)


class Servers(driver.Queue):
    """The phase of `lengths` is that of the arrivals."""

    def __init__(self, station: Station, settings: Settings) -> None:
        self.station, self.settings, self._m = station, settings, station.arrivals.phases
        # The levels above that of all servers, if they are matrix-geometric.
        self._tail: Tail | None = None
        if station.impatience:
            vectors = self._impatient()
        elif station.capacity is None:
            vectors = self._unlimited()
        else:
            vectors = self._listed(station.capacity)
        # By level, state of the servers and arrival phase.
        self._vectors = vectors.reshape(len(vectors), -1, self._m)
        self.capacity = station.capacity

    @cached_property
    def _phases(self) -> Array:
        return self._vectors.sum(1)

    @cached_property
    def _rates(self) -> Array:
        return self.station.arrivals.D1.sum(1)

    @cached_property
    def lengths(self) -> Levels:  # type: ignore[override]
        return Listed(self._phases, self.capacity, self._tail)

    def _note_server(self, ladder: Ladder) -> None:
        """Keep the MAP of the completions while all are busy, before censoring changes the blocks."""
        k, m = ladder.widest, self._m
        start = ladder.table.item(self.station.servers + 1, Rung.DOWN)
        self._server = ladder.data[start : start + 2 * k * k].reshape(2, k, k)[::-1, ::m, ::m].copy()
        self._server.reshape(2, -1)[0, :: k // m + 1] = 0.0

    def _listed(self, top: int) -> Array:
        station = self.station
        if top > station.servers:
            self._note_server(_ladder(station._replace(impatience=0.0), station.servers + 1))
        return _ladder(station, top).stationary()

    def _impatient(self) -> Array:
        station = self.station
        # Were the arrivals Poisson and the service exponential, the line would be a shifted Poisson count.
        offered = station.arrivals.rate / station.impatience
        served = station.servers / self._mean_service / station.impatience
        line = max(offered - served, 0.0) + 13 * math.sqrt(offered) + 40 if offered < math.inf else math.inf
        if (load := self.load()) < 1:
            line = min(line, 8 + 80 / -math.log(max(load, 1e-300)))
        while True:
            top = min(station.servers + int(min(line, 2.0**62)), station.capacity or 2**63)
            vectors = self._listed(top)
            if (
                top == station.capacity
                or line * vectors[-1].sum() <= _LAST_SHARE * vectors[station.servers :].sum()
            ):
                return vectors
            line *= 2

    def _unlimited(self) -> Array:
        station, m = self.station, self._m
        ladder = _ladder(station, station.servers + 1)
        self._note_server(ladder)
        if not ladder.climb(station.servers):
            # Too few arrive ever to keep all the servers busy.
            return _ladder(station, station.servers).stationary()
        k = ladder.widest
        # The chain has the server's phase run fastest.
        idle = ladder.block(station.servers, Rung.LOCAL).reshape(k // m, m, k // m, m).transpose(1, 0, 3, 2)
        self._chain = IndependentChain(
            station.arrivals, Process(self._server), False, self.settings, idle.reshape(k, k)
        )
        _, lengths, fault = self._chain.stationary(None)
        if fault:
            fault = driver.explained(self._chain, fault).fault or fault
            raise Failure(fault.status, fault.cause, *fault.facts)
        vectors, share = ladder.unwound(lengths.bottom.reshape(m, -1).T.ravel(), station.servers + 1)
        total = 1 + share * sum(lengths.above.tolist())
        self._tail = Tail(lengths, share / total)
        vectors /= total
        return vectors

    @cached_property
    def _service(self) -> Phased:
        return Phased(self.station.alpha, self.station.T, self.station.exits)

    @cached_property
    def _mean_service(self) -> float:
        exits = self.station.exits
        return 1 / exits.item() if len(exits) == 1 else self._service.moment(1)

    @cached_property
    def _arriving(self) -> tuple[float, float, float]:
        """The rates of the arrivals that are served at once, that wait, and that are lost."""
        servers, arrivals = self.station.servers, self.station.arrivals.D1
        if self._tail:
            # The top level is the tail's level 0.
            levels, share = self._tail
            waiting = share * sum((levels.bottom + levels.above).dot(self._chain.up).tolist())
            return float(self._vectors[:-1].reshape(-1, self._m).dot(arrivals).sum()), waiting, 0.0
        flows = self._phases @ self._rates
        lost = float(flows[-1]) * (len(flows) - 1 == self.capacity)
        return float(flows[:servers].sum()), float(flows[servers : self.capacity].sum()), lost

    @property
    def arrival_rate(self) -> float:
        return sum(self._arriving)

    @property
    def admitted(self) -> float:
        return sum(self._arriving[:2])

    @cached_property
    def _line(self) -> float:
        """The mean number of those who wait."""
        if self._tail:
            return self._tail.share * self._tail.levels.mean()
        waiting = self._phases[self.station.servers :]
        return sum((np.arange(len(waiting) + 0.0) @ waiting).tolist())

    @cached_property
    def utilization(self) -> float:
        servers = self.station.servers
        if not self.station.impatience:
            return min(self.admitted * self._mean_service / servers, 1.0)
        busy = np.minimum(np.arange(len(self._phases)), servers) @ self._phases.sum(1)
        return min(float(busy) / servers, 1.0)

    @property
    def throughput(self) -> float:
        if not self.station.impatience:
            return self.admitted
        return self.utilization * self.station.servers / self._mean_service

    def load(self) -> float:
        return self.station.arrivals.rate * self._mean_service / self.station.servers

    def seen_by_arrivals(self) -> Levels:
        weights, tail = self._rates / self.arrival_rate, self._tail
        if tail:
            seen = np.repeat(weights, self._server.shape[-1])
            mean = float((tail.levels.bottom + tail.levels.above) @ seen)
            tail = Tail(weighted(tail.levels, seen / mean), tail.share * mean)
        return Listed(self._phases * weights, self.station.capacity, tail)

    def loss_probability(self) -> float:
        return self._arriving[2] / self.arrival_rate

    def wait_probability(self) -> float:
        return self._arriving[1] / self.admitted

    def abandon_probability(self) -> float:
        return min(self.station.impatience * self._line / self.arrival_rate, 1.0)

    def mean_wait(self) -> float:
        return self._line / self.admitted

    def _joining(self) -> Array:
        """By place in the line and state of the servers, the share of the admitted that starts there."""
        return self._vectors[self.station.servers : self.station.capacity] @ (self._rates / self.admitted)

    @cached_property
    def _wait(self) -> Any:
        """That of a customer who has to wait."""
        if self._tail:
            return self._chain.delay(self._tail.levels)
        if self.station.impatience:
            return Line(self._joining(), self._server, self.station.impatience)
        return Countdown(self._joining()[::-1], *self._server)

    @cached_property
    def _rest_of_wait(self) -> Line:
        """That of a customer who is found waiting at a random time."""
        found = self._vectors[: self.station.servers : -1].sum(2).cumsum(0)[::-1]
        return Line(found, self._server, self.station.impatience)

    def wait_sf(self, times: Array) -> Any:
        if not (chance := self.wait_probability()):
            return (1.0 * (times < 0))[()]
        return np.where(times < 0, 1.0, chance * self._wait.evaluate(times, Column.SF))[()]

    def unserved(self, times: Array) -> Any:
        """The share of all arrivals whose service has not begun after these times."""
        lost = self.loss_probability()
        share = lost + self.admitted / self.arrival_rate * self.wait_sf(times)
        if abandoning := self.abandon_probability():
            # Each leaves at a constant rate while waiting, so those gone by t are an integral of `wait_sf`.
            share = share + abandoning * self._rest_of_wait.evaluate(times, Column.CDF)
        return np.minimum(share, 1.0)

    def delay(self) -> Time:
        at_once, waiting = (rate / self.admitted for rate in self._arriving[:2])
        if not waiting:
            return self._service
        if not self._tail:
            return Line(self._joining(), self._server, self.station.impatience, self._service, at_once)
        wait = self._wait.phased() if isinstance(self._wait, Tour) else self._wait
        return wait.then(waiting, at_once, self._service)


def solve(station: Station, settings: Settings) -> driver.Solved:
    return driver.attempt(Servers, station, settings)
