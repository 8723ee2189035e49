"""The default tracker: refit the whole history at each update.

A Kalman filter linearises each reading once, at a guess that later proves wrong, and so becomes overconfident. This
tracker finds the posterior's mode by damped Gauss-Newton steps and takes its curvature there (Laplace's method).
"""

import math

import numpy as np

from doe_rl.support.arrays import Floats, Ints
from doe_rl.support.compiling import kernel
from doe_rl.tracking.algebra import absorb, copy_matrix, copy_vector, marginal_variances, set_identity, solve_system
from doe_rl.tracking.base import Tracker, TrackerSettings
from doe_rl.tracking.belief import Beliefs
from doe_rl.tracking.prior import Prior
from doe_rl.tracking.problem import Problem, Workspace, linearise_history, make_workspace

_ITERATIONS = 60
_CONVERGED = 1e-3  # squared length of the remaining step, in posterior standard deviations
_LONGEST_STEP = 2.0  # in prior standard deviations
_RESTARTS = 4


class RelinearisedTracker(Tracker):
    """Its memory is the last fit's misfit: how many standard deviations its chi-square lies above what noise gives."""

    def __init__(self, settings: TrackerSettings, prior: Prior, noise_sd: Floats) -> None:
        super().__init__(settings, prior, noise_sd)
        self._onsets = np.array([i for i, parameter in enumerate(prior.parameters) if parameter.onset], dtype=np.int64)
        self._starts = np.random.default_rng(0).standard_normal((61, len(prior)))

    def initial_memory(self) -> Floats:
        return np.zeros(1)

    def update(self, beliefs: Beliefs, inputs: Floats, readings: Floats, start: Ints, stop: Ints) -> None:
        _update(self.problem, self._onsets, self._starts, beliefs, inputs, readings, start, stop)

    def diagnostics(self, beliefs: Beliefs) -> dict[str, Floats]:
        return {"misfit": beliefs.memory[:, 0].copy()}


@kernel
def _update(
    problem: Problem,
    onsets: Ints,
    starts: Floats,
    beliefs: Beliefs,
    inputs: Floats,
    readings: Floats,
    start: Ints,
    stop: Ints,
) -> None:
    unknowns = beliefs.mean.shape[1]
    work = make_workspace(problem, unknowns, inputs.shape[1])
    guess, system = np.zeros(unknowns), np.zeros((unknowns, unknowns + 1))
    for episode in range(len(start)):
        if stop[episode] == start[episode]:
            continue
        history, data = inputs[episode, : stop[episode]], readings[episode, : stop[episode]]
        mean, root = beliefs.mean[episode], beliefs.root[episode]
        count = max(1, _count_readings(problem.weights, data))
        best = math.inf
        # The warm start; one with thresholds lowered; then scattered ones, for as long as noise cannot explain the fit.
        for attempt in range(2 + _RESTARTS):
            plausible = best < count + 3.0 * math.sqrt(2.0 * count)
            if plausible and (attempt > 1 or not _any_uninformed(root, onsets)):
                break
            copy_vector(mean if attempt < 2 else starts[(stop[episode] * _RESTARTS + attempt) % len(starts)], guess)
            if attempt == 1:
                if len(onsets) == 0:
                    continue
                for onset in onsets:
                    guess[onset] = min(guess[onset], 0.0) - 2.0
            cost = _descend(problem, work, history, data, guess, system)
            if cost < best - _CONVERGED:
                best = cost
                copy_vector(guess, mean)
                copy_matrix(system, root)
        beliefs.memory[episode, 0] = (best - count) / math.sqrt(2.0 * count)


@kernel
def _descend(
    problem: Problem, work: Workspace, inputs: Floats, readings: Floats, point: Floats, system: Floats
) -> float:
    """Move `point` to a local mode by Levenberg-Marquardt; leave its system in `system`, and return its cost."""
    size = len(point)
    trial, damped, penalty = point.copy(), np.zeros((size, size + 1)), np.zeros((size + 1, size))
    cost, damping = math.inf, 0.0
    for _ in range(_ITERATIONS):
        trial_cost = linearise_history(problem, work, trial, inputs, readings)
        if trial_cost < cost:
            cost, damping = trial_cost, damping / 4.0
            copy_vector(trial, point)
            copy_matrix(work.system, system)
        elif cost == math.inf:
            break
        else:
            damping = max(4.0 * damping, 1.0)

        copy_matrix(system, damped)
        set_identity(penalty, damping)
        absorb(damped, penalty, size)
        solve_system(damped, trial)
        gain, length = 0.0, 0.0
        for index in range(size):
            gain += damped[index, size] ** 2
            length = max(length, abs(trial[index]))
        # The relative term stops a hopeless fit from polishing digits that mean nothing.
        if gain < _CONVERGED + 1e-6 * cost:
            break
        for index in range(size):
            trial[index] = point[index] + trial[index] * min(1.0, _LONGEST_STEP / length)
    return cost


@kernel
def _any_uninformed(root: Floats, indices: Ints) -> bool:
    variances, largest = marginal_variances(root), 0.0
    for index in indices:
        largest = max(largest, variances[index])
    return largest > 0.8


@kernel
def _count_readings(weights: Floats, readings: Floats) -> int:
    count = 0
    for row in range(len(readings)):
        for channel in range(len(weights)):
            count += weights[channel] > 0.0 and not math.isnan(readings[row, channel])
    return count
