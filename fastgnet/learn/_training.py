"""The two ways to train: projected L-BFGS on all samples, and Gelenbe's rule on one at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fastgnet._core.arrays import FloatArray
from fastgnet._core.errors import ConvergenceError
from fastgnet._core.progress import rounds
from fastgnet.learn._coordinates import Coordinates
from fastgnet.learn._networks import GAIN, Networks
from fastgnet.learn._topology import Links, Topology
from fastgnet_kernels.gnetwork.members import work_length
from fastgnet_kernels.learn import gelenbe, lbfgs
from fastgnet_kernels.vector import LANES
from fastgnet_kernels.workers import SLICE_SECONDS

# Room for signals beyond those of training, which lie between 0 and 2.
_HEADROOM = 10.0
# A gentle first stretch lets hidden queues find a use, and shows how much of the targets is noise.
_TRIAL_STEPS, _TRIAL_PENALTY = 200, 0.2
# Gelenbe's rule takes one step size for all weights. This much score for each unit of flow into an output
# queue lets all layers learn at a like pace.
_SCORE_PER_FLOW = 3.0
# More headroom would slow the weights from the inputs.
_GELENBE_HEADROOM = 1.2
# Its step is halved after this many epochs without progress, and it ends when that has not helped.
_PATIENCE, _HALVINGS = 20, 5


class Task(NamedTuple):
    """What a stack of networks should learn. Arrays have the shape (networks, queues, samples)."""

    links: Links
    signals: FloatArray
    # Standardised values, or with `softmax` the probabilities of the classes.
    targets: FloatArray
    softmax: bool


class Schedule(NamedTuple):
    max_iter: int
    tol: float
    progress: bool | None
    random: np.random.Generator


class Fit(NamedTuple):
    networks: Networks
    losses: list[float]
    converged: bool


def _misfit(networks: Networks, task: Task) -> tuple[FloatArray, FloatArray]:
    """Each network's cross-entropy, or half its squared error, and the gradient for its parameters."""
    loss, gradient = np.zeros(len(task.links)), np.zeros(networks.parameters.shape)
    for chunk in networks.chunks(task.signals.shape[2]):
        (scores, pullback), targets = networks.respond(task.signals[..., chunk]), task.targets[..., chunk]
        if task.softmax:
            scores -= scores.max(1, keepdims=True)
            odds = np.exp(scores)
            total = odds.sum(1, keepdims=True)
            loss += np.log(total).sum((1, 2)) - (scores * targets).sum((1, 2))
            gradient += pullback(odds / total - targets)
        else:
            scores -= targets
            loss += (scores * scores).sum((1, 2)) / 2
            gradient += pullback(scores)
    return loss, gradient


def objective(
    coordinates: Coordinates, variables: FloatArray, task: Task, penalties: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each network's penalised loss per sample, and its gradient for the variables."""
    networks, samples = coordinates.networks(variables), task.signals.shape[2]
    loss, gradient = _misfit(networks, task)
    pull = penalties[:, None] * networks.topology.is_weight * variables
    loss += (pull * variables).sum(1) / 2
    return loss / samples, (coordinates.pull_back(networks, gradient) + pull) / samples


def by_lbfgs(task: Task, schedule: Schedule, penalty: float, *, by_noise: bool = False) -> Fit:
    """Train all networks together, each with its own curvature and step length.

    With `by_noise` the penalty of a regression grows with the variance that a trial run leaves unexplained.
    """
    topology = Topology(task.links, task.signals.shape[1], task.targets.shape[1])
    coordinates = Coordinates(Networks(topology, topology.allowed), task.signals, _HEADROOM, schedule.random)
    count, length = topology.allowed.shape
    problems, states = np.zeros((count, lbfgs.ROWS, length + -length % LANES)), np.zeros((count, lbfgs.SLOTS))
    rows = problems[..., :length]
    rows[:, lbfgs.TRIAL], rows[:, lbfgs.ALLOWED] = coordinates.start, topology.allowed
    trial_steps = min(_TRIAL_STEPS, schedule.max_iter // 2) if by_noise else 0
    penalties = np.full(count, penalty * (_TRIAL_PENALTY if trial_steps else 1.0))
    losses, converged = [], False
    for step in rounds("training", schedule.max_iter, schedule.progress):
        loss, rows[:, lbfgs.TRIAL_GRADIENT] = objective(coordinates, rows[:, lbfgs.TRIAL], task, penalties)
        converged = lbfgs.advance(problems, states, loss, schedule.tol) == 0
        losses.append(float(states[:, lbfgs.LOSS].mean()))
        if trial_steps and (converged or step + 1 == trial_steps):
            noise = 2 * _misfit(coordinates.networks(rows[:, lbfgs.POINT]), task)[0] / task.targets[0].size
            # These factors were fitted to a few noisy data sets and a few clean ones.
            penalties = penalty * (0.01 + noise * (6 + 250 * noise))
            rows[:, lbfgs.TRIAL], states[:], trial_steps, converged = rows[:, lbfgs.POINT], 0, 0, False
        if converged:
            break
    return Fit(coordinates.networks(rows[:, lbfgs.POINT]), losses, converged)


def begin_lesson(networks: Networks, task: Task) -> gelenbe.Lesson:
    """The arguments of the kernels, which change ``networks.parameters`` in place."""
    topology, samples = networks.topology, task.signals.shape[2]
    signals = np.zeros((samples, topology.size))
    signals[:, topology.inputs] = task.signals[0].T * networks.drive
    core = topology.core.width if topology.core else 0
    return gelenbe.Lesson(
        np.array(topology.stages),
        networks.parameters,
        topology.allowed,
        signals,
        task.targets[0].T.copy(),
        topology.outputs,
        np.arange(samples),
        np.zeros((gelenbe.ROWS, topology.size)),
        np.zeros((core, 2 * core)),
        np.zeros(work_length(core, 1)),
        networks.exit_rates(),
        GAIN,
        task.softmax,
    )


def by_gelenbe(task: Task, schedule: Schedule, learning_rate: float) -> Fit:
    """Train one network, taking the samples of each epoch in a new random order."""
    topology = Topology(task.links, task.signals.shape[1], task.targets.shape[1], LANES)
    template = Networks(topology, topology.allowed, GAIN / _SCORE_PER_FLOW, tied=True)
    coordinates = Coordinates(template, task.signals, _GELENBE_HEADROOM, schedule.random)
    networks = coordinates.networks(coordinates.start)
    lesson = begin_lesson(networks, task)
    teach = gelenbe.teach_recurrent if topology.core else gelenbe.teach_feedforward
    arguments, samples, core = tuple(lesson), len(lesson.order), len(lesson.routing)
    size = max(1, int(SLICE_SECONDS / (1e-9 * (topology.allowed.size + core**3 + 50 * core**2))))
    # With a learning rate of 1, a step removes about the whole error of its sample.
    senders = task.links[0, :, -len(topology.outputs) :].sum(0).max()
    step = learning_rate * (8 if task.softmax else 1) / (_SCORE_PER_FLOW**2 * (1 + senders))

    losses, best, idle, halvings = [], math.inf, 0, 0
    for epoch in rounds("training", schedule.max_iter, schedule.progress):
        schedule.random.shuffle(lesson.order)
        loss = sum(teach(arguments, step, at, min(at + size, samples)) for at in range(0, samples, size))
        # A sound fit keeps the outputs near 1/2. One that is saturated or empty never learns again.
        if not (math.isfinite(loss) and abs(lesson.rows[gelenbe.Q, topology.outputs] - 0.5).max() < 0.45):
            raise ConvergenceError(f"Gelenbe's rule diverged in epoch {epoch + 1}: lower learning_rate")
        loss /= samples
        losses.append(loss)
        best, idle = (loss, 0) if best - loss > schedule.tol * (loss + lbfgs.SMALL_LOSS) else (best, idle + 1)
        if idle == _PATIENCE:
            step, idle, halvings = step / 2, 0, halvings + 1
        if halvings > _HALVINGS:
            break
    return Fit(networks, losses, halvings > _HALVINGS)
