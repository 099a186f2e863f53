"""The steady state of a single-server queue."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.errors import InvalidModelError
from fastgnet.markov._distribution import LevelDistribution
from fastgnet.queues import _absorption, _chain, _checks


class QueueSolution:
    """Queue length, delay and loss of a first-come first-served queue in its steady state.

    The queue length counts the customer in service. The delay is the time from arrival to departure, of a
    customer who is not lost. Small probabilities keep their relative accuracy. Whatever is costly is
    computed on first use.

    Attributes:
        queue_length: The distribution of the queue length at a random time.
        capacity: The most customers that the queue holds, or None.
        arrival_rate: The mean rate of arrivals, lost ones included.
        throughput: The mean rate of departures.
        utilization: The probability that the queue is not empty.
    """

    def __init__(self, chain: _chain.Chain, queue_length: LevelDistribution) -> None:
        self._chain, self.queue_length, self.capacity = chain, queue_length, queue_length.capacity
        busy = queue_length.moment_vector(0)
        self.arrival_rate = float((queue_length.vector(0) + busy) @ chain.up.sum(1))
        self.throughput = self.arrival_rate if self.capacity is None else float(busy @ chain.down.sum(1))
        self.utilization = min(float(busy.sum()), 1.0)

    def __repr__(self) -> str:
        shown = ["utilization", *["mean_delay", "loss_probability"] * bool(self.throughput)]
        return f"QueueSolution({', '.join(f'{name}={getattr(self, name):.6g}' for name in shown)})"

    def _require(self, rate: float, verb: str) -> float:
        if not rate:
            raise InvalidModelError(
                f"no customer {verb} in the steady state, so this mean over them is undefined"
            )
        return rate

    @property
    def load(self) -> float:
        """The arrival rate over the mean rate of a server that is never idle."""
        service = float(self._chain.busy_phases @ self._chain.down.sum(1))
        return self.arrival_rate / service if service else np.inf

    @cached_property
    def seen_by_arrivals(self) -> LevelDistribution:
        """The distribution of the queue length and phase just before an arrival, lost ones included."""
        rate = self._require(self.arrival_rate, "arrives")
        return _chain.weighted(self.queue_length, self._chain.up.sum(1) / rate)

    @property
    def loss_probability(self) -> float:
        """The share of arrivals that find the queue full; 0 without a capacity."""
        if self.capacity is None:
            return 0.0
        weights = self._chain.up.sum(1) / self._require(self.arrival_rate, "arrives")
        return min(float(self.queue_length.vector(self.capacity) @ weights), 1.0)

    def overflow_probability(self, level: ArrayLike) -> Any:
        """The share of arrivals that find `level` customers or more: (6.6) of Lipsky and Schwefel."""
        return self.seen_by_arrivals.sf(np.ceil(_checks.real("level", level)) - 1)

    @property
    def mean_delay(self) -> float:
        """The mean delay, by Little's law."""
        return self.queue_length.mean() / self._require(self.throughput, "is served")

    @cached_property
    def _delay(self) -> _absorption.Absorption:
        self._require(self.throughput, "is served")
        return self._chain.delay(self.queue_length)

    def delay_moment(self, order: int) -> float:
        """The mean of the delay to the `order`."""
        return self._delay.moment(order)

    def delay_pdf(self, t: ArrayLike) -> Any:
        """The density of the delay."""
        return self._delay.evaluate(t, _absorption.PDF)

    def delay_cdf(self, t: ArrayLike) -> Any:
        """P(delay ≤ t). Many times in one call share nearly all the work."""
        return self._delay.evaluate(t, _absorption.CDF)

    def delay_sf(self, t: ArrayLike) -> Any:
        """P(delay > t), which is accurate where ``1 - delay_cdf(t)`` is not."""
        return self._delay.evaluate(t, _absorption.SF)

    def delay_ppf(self, q: ArrayLike) -> Any:
        """The delay that a share q of the customers does not exceed."""
        return self._delay.ppf(q)
