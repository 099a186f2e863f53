"""Slow, obvious versions of the queues: whole chains, tagged customers, long floats and a simulation."""

import bisect
import heapq
import itertools
import json
import math
import os
import random
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy import linalg


def _generator(rates):
    return rates - np.diag(rates.sum(1))


def stationary(rates):
    """Censor one state after another."""
    a = np.array(rates, dtype=float)
    for n in range(len(a) - 1, 0, -1):
        a[:n, n] /= a[n, :n].sum()
        rows = np.flatnonzero(a[:n, n])
        a[rows, :n] += np.outer(a[rows, n], a[n, :n])
    pi = np.ones(len(a))
    for n in range(1, len(a)):
        pi[n] = pi[:n] @ a[:n, n]
    return pi / pi.sum()


class BruteForceQueue:
    """The whole chain of a finite queue, and that of a tagged customer with all its phases."""

    def __init__(self, down, moves, up, idle_moves, capacity):
        k, levels = len(up), np.eye(capacity + 1)
        rates = np.kron(np.eye(capacity + 1, k=1), up) + np.kron(np.eye(capacity + 1, k=-1), down)
        rates += np.kron(levels, moves)
        rates[:k, :k] = idle_moves
        rates[-k:, -k:] += up
        self.vectors = stationary(rates).reshape(-1, k)
        seen = self.vectors @ up
        self.seen = seen.sum(1) / seen.sum()
        self._start = seen[:-1].ravel() / seen[:-1].sum()
        tagged = np.kron(np.eye(capacity, k=-1), down) + np.kron(np.eye(capacity), moves + up)
        self._tagged = _generator(tagged)
        self._tagged[:k, :k] -= np.diag(down.sum(1))

    @classmethod
    def map_map_1(cls, arrivals, service, capacity, idle="frozen"):
        left, right = np.eye(arrivals.phases), np.eye(service.phases)
        waiting, down = np.kron(arrivals.D0, right), np.kron(left, service.D1)
        moves = waiting + np.kron(left, service.D0)
        return cls(
            down, moves, np.kron(arrivals.D1, right), waiting if idle == "frozen" else moves + down, capacity
        )

    @classmethod
    def modulated(cls, generator, arrival_rates, service_rates, capacity):
        return cls(np.diag(service_rates), generator, np.diag(arrival_rates), generator, capacity)

    def delay_moment(self, order):
        rewards = np.ones(len(self._start))
        for power in range(1, order + 1):
            rewards = power * np.linalg.solve(-self._tagged, rewards)
        return self._start @ rewards

    def delay_sf(self, times):
        return np.array([(self._start @ linalg.expm(self._tagged * t)).sum() for t in times])


def long_generator(moves, *leaving):
    """The mpmath matrix with the off-diagonal of `moves`, whose rows lose those of `leaving` exactly."""
    matrix = mpmath.matrix(np.asarray(moves).tolist())
    for i in range(matrix.rows):
        matrix[i, i] = 0
        matrix[i, i] = -mpmath.fsum([*matrix[i, :], *(x for block in leaving for x in block[i])])
    return matrix


def long_stationary(generator):
    system = generator.T
    system[0, :] = mpmath.ones(1, generator.rows)
    return mpmath.lu_solve(system, mpmath.eye(generator.rows)[:, 0]).T


class LongMapM1:
    """The MAP/M/1 queue at the working precision of mpmath, by the formulas of Lipsky and Schwefel."""

    def __init__(self, arrivals, service_rate):
        k, self.nu = arrivals.phases, mpmath.mpf(service_rate)
        self.eye, d1 = mpmath.eye(k), mpmath.matrix(arrivals.D1.tolist())
        d0 = long_generator(arrivals.D0, arrivals.D1)
        down, up = self.nu * self.eye, d1
        local = first = d0 - down
        while mpmath.mnorm(up, 1) > mpmath.eps:
            inverse = -(local**-1)
            rise, fall = up * inverse, down * inverse
            first, local = first + rise * down, local + rise * down + fall * up
            down, up = fall * down, rise * up
        self.R, self.pi = -d1 * first**-1, long_stationary(d0 + d1)
        rates = d1 * mpmath.ones(k, 1)
        self.weights = rates / (self.pi * rates)[0]

    def _mean(self, matrix):
        return (self.pi * matrix * self.weights)[0]

    def overflow_probability(self, level):
        return float(self._mean(self.R**level))

    def seen_cdf(self, level):
        return float(1 - self._mean(self.R ** (level + 1)))

    def delay_moment(self, order):
        return float(mpmath.factorial(order) * self._mean((self.nu * (self.eye - self.R)) ** -order))

    def delay_tails(self, t):
        sf = self._mean(mpmath.expm(self.nu * t * (self.R - self.eye)))
        return float(1 - sf), float(sf)


def simulate_gprs(
    events, seed, *, rates, switch_rates, packet_time, channels, reserved, call_time, voice_load
):
    """The delays of successive packets, event by event."""
    draw = random.Random(seed)
    now, state, calls, came, delays = 0.0, 0, 0, [], []
    shared = channels - reserved
    for _ in range(events):
        packet = rates[state]
        sent = packet + (channels - calls) / packet_time * (len(came) > len(delays))
        switch = sent + switch_rates[state]
        call = switch + voice_load * shared / call_time * (calls < shared)
        total = call + calls / call_time
        now += draw.expovariate(total)
        event = bisect.bisect([packet, sent, switch, call], draw.random() * total)
        if event == 0:
            came.append(now)
        elif event == 1:
            delays.append(now - came[len(delays)])
        elif event == 2:
            state = 1 - state
        else:
            calls += 1 if event == 3 else -1
    return np.array(delays)


class BruteForceServers:
    """The MAP/PH/c queue with the phase of each server, and a tagged customer who joins it."""

    def __init__(self, arrivals, service, servers, capacity, impatience=0.0):
        phases = range(service.phases)
        busy = [s for n in range(servers + 1) for s in itertools.combinations_with_replacement(phases, n)]
        crowds = [(s, w) for s in busy for w in range(1 + (capacity - servers) * (len(s) == servers))]
        index, size = {crowd: at for at, crowd in enumerate(crowds)}, len(crowds)
        moves, joins, starts = np.zeros((3, size, size))

        def started(others, waiting):
            row = np.zeros(size)
            for phase in phases:
                row[index[tuple(sorted((*others, phase))), waiting]] += service.alpha[phase]
            return row

        for (s, w), at in index.items():
            joins[at] = started(s, 0) if len(s) < servers else np.eye(size)[index.get((s, w + 1), at)]
            for place, phase in enumerate(s):
                others = s[:place] + s[place + 1 :]
                for to in set(phases) - {phase}:
                    moves[at, index[tuple(sorted((*others, to))), w]] += service.T[phase, to]
                if w:
                    starts[at] += service.exit_rates[phase] * started(others, w - 1)
                else:
                    moves[at, index[others, 0]] += service.exit_rates[phase]
        waiting = np.array([w for _, w in crowds])
        leaves = np.array([[crowd == (s, w - 1) for crowd in crowds] for s, w in crowds]) * impatience
        rates = np.kron(moves + starts + waiting[:, None] * leaves, np.eye(arrivals.phases))
        pi = stationary(rates + np.kron(np.eye(size), arrivals.D0) + np.kron(joins, arrivals.D1))
        pi, lengths = pi.reshape(size, -1), np.array([len(s) + w for s, w in crowds])
        seen = pi @ arrivals.D1.sum(1) / arrivals.rate
        self.pmf, self.seen = np.bincount(lengths, pi.sum(1)), np.bincount(lengths, seen)
        # The tagged customer is the last who waits. Then come the phases of service, and having given up.
        line, entered = waiting > 0, (seen * (lengths < capacity)) @ joins
        self._waiting = count = line.sum()
        tagged = np.zeros((count + service.phases + 1,) * 2)
        tagged[:count, :count] = (moves + starts + (waiting[:, None] - 1) * leaves)[line][:, line]
        tagged[:count, count:-1] = np.outer(starts[line][:, ~line].sum(1), service.alpha)
        tagged[:count, -1] = impatience
        self._tagged = _generator(tagged)
        self._tagged[count:-1, count:-1] = service.T
        self._start = np.r_[entered[line], entered[~line].sum() * service.alpha, 0.0] / entered.sum()

    def shares(self, times):
        """Of those admitted: waiting, in service and having given up."""
        rows = np.array([self._start @ linalg.expm(self._tagged * t) for t in times])
        return rows[:, : self._waiting].sum(1), rows[:, self._waiting : -1].sum(1), rows[:, -1]

    def delay_moment(self, order):
        inverse = np.linalg.matrix_power(np.linalg.inv(-self._tagged[:-1, :-1]), order)
        return math.factorial(order) * (self._start[:-1] @ inverse).sum()


def simulate_arrivals(blocks, events, seed):
    """The arrival time of each customer of a BMAP."""
    draw, k, now, phase, times = random.Random(seed), len(blocks[0]), 0.0, 0, []
    ends = np.maximum(np.hstack(blocks), 0).cumsum(1).tolist()
    for _ in range(events):
        now += draw.expovariate(ends[phase][-1])
        batch, phase = divmod(bisect.bisect(ends[phase], draw.random() * ends[phase][-1]), k)
        times += [now] * batch
    return times


def simulate_waits(arrivals, services, servers=1, patiences=None):
    """The wait of each customer, and whether it ends in service."""
    free, waits, served = [0.0] * servers, [], []
    for now, service, patience in zip(
        arrivals, services, patiences or itertools.repeat(math.inf), strict=False
    ):
        wait = max(free[0] - now, 0.0)
        waits.append(min(wait, patience))
        served.append(wait <= patience)
        if wait <= patience:
            heapq.heapreplace(free, now + wait + service)
    return np.array(waits), np.array(served)


def assert_within_noise(events, chance):
    """Five standard errors of the means of 40 batches."""
    means = np.array([part.mean() for part in np.array_split(events, 40)])
    assert abs(means.mean() - chance) < 5 * means.std() / 39**0.5 < 0.03


def reference_cases(*kinds):
    if "FASTGNET_DATA" not in os.environ:
        pytest.skip("FASTGNET_DATA is not set")
    cases = json.loads(Path(os.environ["FASTGNET_DATA"], "extension_cases.json").read_text())
    cases = [(case["inputs"], case["expected"]) for case in cases if case["kind"] in kinds]
    assert cases
    return cases
