"""The sweeps behind the headline figures of the GPRS and N-Burst papers."""

from __future__ import annotations

import numpy as np

import fastgnet as fg

from . import Program, Row, Workload

# Mean delays of the 1-Burst queue by the number of phases of its power tail.
_ONE_BURST_DELAYS = {10: 8.28825691448723, 30: 2227.95839790704, 65: 72604283.4263928}


def _gprs_sweep() -> Program:
    loads = np.linspace(0.05, 0.95, 19)

    def error(delays: list[float]) -> float:
        """Little's law against the mean of the delay distribution."""
        return float(
            np.abs(np.divide(delays, [fg.queues.gprs_cell(x).delay_moment(1) for x in loads]) - 1).max()
        )

    return Program(lambda: [fg.queues.gprs_cell(load).mean_delay for load in loads], error)


def _one_burst_delay(phases: int) -> float:
    burst = fg.queues.truncated_power_tail(phases, 1.4, mean=2.0)
    return fg.queues.map_map_1(fg.queues.n_burst(1, 5.0, burst, 8.0), 3.0).mean_delay


def _n_burst_sweep() -> Program:
    return Program(
        lambda: {phases: _one_burst_delay(phases) for phases in range(1, 66)},
        lambda delays: max(abs(delays[phases] / exact - 1) for phases, exact in _ONE_BURST_DELAYS.items()),
    )


WORKLOADS = [Workload("queues.gprs_sweep", _gprs_sweep), Workload("queues.n_burst_sweep", _n_burst_sweep)]
ROWS: list[Row] = []
