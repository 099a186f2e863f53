"""A stack of random neural networks: their steady states for a batch of samples, and the gradient.

Arrays have the shape (networks, queues, samples). A stage without links among its own queues is one
matrix product and a division; the core goes to `GNetwork`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet.gnetwork import GNetwork, SteadyState
from fastgnet.learn._topology import Stage, Topology
from fastgnet_kernels.learn.stages import pass_back, settle

# Values of q held at once, which keeps the work in cache. A stack takes more, to spread its many small calls.
_CHUNK, _STACK_CHUNK = 1 << 17, 1 << 19
# An output queue's score is GAIN (q - 1/2). So it stays far from saturation, where it would stop learning.
GAIN = 1000.0


class Networks(NamedTuple):
    """Each μ is an exit rate plus the weights from its queue: all of them if `tied`, else those in the core.

    Multiplying μ and all rates into a queue by one number leaves every q as it is. So links between stages
    need no tie to make a G-network: `as_gnetwork` finds the numbers.

    The exit rates are 1, except at the output queues. An input queue's Λ⁺ is `drive` times its signal.
    """

    topology: Topology
    parameters: FloatArray
    output_exit_rate: float = 1.0
    tied: bool = False
    drive: float = 1.0

    def exit_rates(self) -> FloatArray:
        rates = np.ones(self.topology.size)
        rates[self.topology.outputs] = self.output_exit_rate
        return rates

    def service_rates(self) -> FloatArray:
        mu = np.tile(self.exit_rates(), (len(self.parameters), 1))
        for stage in self.topology.stages:
            if self.tied:
                mu[:, stage.sources] += stage.block(self.parameters)[:, :-1].sum(2)
            elif stage.is_core:
                mu[:, stage.start : stage.source_stop] += stage.block(self.parameters)[
                    :, stage.core_rows
                ].sum(2)
        return mu

    def _solve_core(self, stage: Stage, mu: FloatArray, rates: FloatArray) -> tuple[GNetwork, SteadyState]:
        block, width = stage.block(self.parameters), stage.width
        weights = np.zeros((len(block), 1, width, 2 * width))
        weights[:, 0, : stage.used] = block[:, stage.core_rows]
        network = GNetwork.from_weights(weights[..., :width], weights[..., width:], mu[:, None])
        arrivals = rates.swapaxes(1, 2) + block[:, -1:]
        return network, network.solve(arrivals[..., :width], arrivals[..., width:], tol=1e-12)

    def respond(self, signals: FloatArray) -> tuple[FloatArray, Callable[[FloatArray], FloatArray]]:
        """The scores when the input queues receive these arrival rates.

        The function that comes with them turns a gradient for the scores into one for the parameters. It
        works once, and only if the networks are not `tied`.
        """
        topology, mu = self.topology, self.service_rates()
        q = np.zeros((len(signals), topology.size, signals.shape[2]))
        # Until its stage is solved, a queue's row holds its signal.
        q[:, topology.inputs] = self.drive * signals
        kept = []
        for stage in topology.stages:
            block = stage.block(self.parameters)
            rates = block[:, stage.upstream_rows].swapaxes(1, 2) @ q[:, stage.upstream]
            rates[:, : stage.width] += q[:, stage.queues]
            if stage.is_core:
                network, state = self._solve_core(stage, mu[:, stage.queues], rates)
                q[:, stage.queues] = state.q.swapaxes(1, 2)
            else:
                constants = block[:, -1].copy()
                constants[:, stage.width :] += mu[:, stage.queues]
                settle(rates, constants, q, stage.start)
            kept.append(rates)

        def pullback(to_scores: FloatArray) -> FloatArray:
            cotangent, gradient = np.zeros(q.shape), np.zeros(self.parameters.shape)
            cotangent[:, topology.outputs] = GAIN * to_scores
            first = topology.learning[0]
            for stage, rates in zip(topology.learning[::-1], kept[::-1], strict=False):
                to_block, width = stage.block(gradient), stage.width
                if stage.is_core:
                    found = network.vjp(state, cotangent[:, stage.queues].swapaxes(1, 2))
                    rates[:, :width] = found.arrivals_plus.swapaxes(1, 2)
                    rates[:, width:] = found.arrivals_minus.swapaxes(1, 2)
                else:
                    pass_back(rates, cotangent, q, stage.start)
                to_block[:, :-1] = q[:, stage.sources] @ rates.swapaxes(1, 2)
                to_block[:, -1] = rates @ np.ones(q.shape[2])
                if stage.is_core:
                    # A weight in the core raises its sender's μ, which acts as Λ⁻ does.
                    to_block[:, stage.core_rows] += to_block[:, -1, width : width + stage.used, None]
                if stage is not first:
                    cotangent[:, stage.upstream] += (
                        stage.block(self.parameters)[:, stage.upstream_rows] @ rates
                    )
            return gradient

        return GAIN * (q[:, topology.outputs] - 0.5), pullback

    def chunks(self, samples: int) -> Iterator[slice]:
        size = max(64, min(_CHUNK, _STACK_CHUNK // len(self.parameters)) // self.topology.size)
        return (slice(start, start + size) for start in range(0, samples, size))

    def scores(self, signals: FloatArray) -> FloatArray:
        scores = np.empty((len(signals), len(self.topology.outputs), signals.shape[2]))
        for chunk in self.chunks(signals.shape[2]):
            scores[..., chunk] = self.respond(signals[..., chunk])[0]
        return scores

    def as_gnetwork(self, signals: FloatArray) -> tuple[GNetwork, FloatArray, FloatArray]:
        """The first network with its queues in their given order, and Λ± with a row for each sample."""
        topology = self.topology
        # The last row holds Λ.
        rates, units = np.zeros((topology.size + 1, 2, topology.size)), np.ones(topology.size)
        for stage in topology.stages[::-1]:
            if not self.tied:
                units[stage.queues] += rates[stage.queues].sum((1, 2)).max()
            block = stage.block(self.parameters)[0].reshape(-1, 2, stage.width) * units[stage.queues]
            rates[stage.sources, :, stage.queues], rates[-1, :, stage.queues] = block[:-1], block[-1]
        places = topology.places
        weights, constants = rates[places][..., places], rates[-1][:, places]
        plus, minus = np.repeat(constants[:, None], signals.shape[2], 1)
        plus[:, : len(topology.inputs)] = self.drive * signals[0].T * units[topology.inputs]
        mu = (self.service_rates()[0] * units)[places]
        return GNetwork.from_weights(weights[:, 0], weights[:, 1], mu), plus, minus
