"""The steady state of a single-server queue."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastgnet._core.errors import InvalidModelError
from fastgnet._core.labels import Named, import_pandas
from fastgnet._core.outcomes import error_for
from fastgnet.markov._distribution import LevelDistribution, checked_distribution, distribution_of
from fastgnet.markov._outcomes import error_of, in_words
from fastgnet.markov._solutions import QBDSolution
from fastgnet.queues import _checks, _times
from fastgnet_kernels.markov.records import Cause, Failure, Fault, Settings, Stationary
from fastgnet_kernels.queues.absorption import Absorption, Column
from fastgnet_kernels.queues.driver import SteadyQueue
from fastgnet_kernels.status import Status


def raise_for(fault: Fault, settings: Settings) -> NoReturn:
    """Raise the error for a fault of the queue's QBD."""
    if fault.status == Status.UNSTABLE:
        drift, load = fault.facts
        message = (
            f"the queue is overloaded: its load is {load:.6g}, and an infinite buffer needs a load below 1; "
            "lower it or give a capacity"
        )
        raise error_for(fault.status, message, load=load, drift=drift) from None
    if fault.cause == Cause.UNSOLVED:
        # This raises the error that carries the last iterate.
        checked_distribution(QBDSolution, Stationary(fault.status, None, fault), settings)
    raise error_of(fault) from None


class QueueSolution(Named):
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

    def __init__(self, queue: SteadyQueue) -> None:
        self._queue, self.queue_length = queue, distribution_of(queue.lengths)
        self.capacity, self.utilization = queue.lengths.capacity, queue.utilization
        self.arrival_rate, self.throughput = queue.arrival_rate, queue.throughput

    def __repr__(self) -> str:
        shown = ["utilization", *["mean_delay", "loss_probability"] * bool(self.throughput)]
        return f"QueueSolution({', '.join(f'{name}={getattr(self, name):.6g}' for name in shown)})"

    def to_frame(self) -> Any:
        """A pandas table of `pmf` and `sf` by queue length, until 1e-12 is left or for 10,000 rows."""
        from fastgnet._core.summaries import level_figures, level_rows

        return import_pandas().DataFrame(level_rows(level_figures(self.queue_length))).set_index("level")

    def _require(self, rate: float, verb: str) -> float:
        if not rate:
            raise InvalidModelError(
                f"no customer {verb} in the steady state, so this mean over them is undefined"
            )
        return rate

    @property
    def load(self) -> float:
        """The arrival rate over the mean rate of a server that is never idle."""
        with in_words():
            return self._queue.load()

    @cached_property
    def seen_by_arrivals(self) -> LevelDistribution:
        """The distribution of the queue length and phase just before an arrival, lost ones included."""
        self._require(self.arrival_rate, "arrives")
        with in_words():
            return LevelDistribution(self._queue.seen_by_arrivals())

    @property
    def loss_probability(self) -> float:
        """The share of arrivals that find the queue full; 0 without a capacity."""
        if self.capacity is None:
            return 0.0
        self._require(self.arrival_rate, "arrives")
        return self._queue.loss_probability()

    def overflow_probability(self, level: ArrayLike) -> Any:
        """The share of arrivals that find `level` customers or more: (6.6) of Lipsky and Schwefel."""
        return self.seen_by_arrivals.sf(np.ceil(_checks.real("level", level)) - 1)

    @property
    def mean_delay(self) -> float:
        """The mean delay, by Little's law."""
        return self.queue_length.mean() / self._require(self.throughput, "is served")

    @cached_property
    def _delay(self) -> Absorption:
        self._require(self.throughput, "is served")
        try:
            return self._queue.delay()
        except Failure as failure:
            raise_for(failure.fault, self._queue.chain.settings)

    def delay_moment(self, order: int) -> float:
        """The mean of the delay to the `order`."""
        return _times.moment(self._delay, order)

    def delay_pdf(self, t: ArrayLike) -> Any:
        """The density of the delay."""
        return _times.evaluate(self._delay, t, Column.PDF)

    def delay_cdf(self, t: ArrayLike) -> Any:
        """P(delay ≤ t). Many times in one call share nearly all the work."""
        return _times.evaluate(self._delay, t, Column.CDF)

    def delay_sf(self, t: ArrayLike) -> Any:
        """P(delay > t), which is accurate where ``1 - delay_cdf(t)`` is not."""
        return _times.evaluate(self._delay, t, Column.SF)

    def delay_ppf(self, q: ArrayLike) -> Any:
        """The delay that a share q of the customers does not exceed."""
        return _times.ppf(self._delay, q)
