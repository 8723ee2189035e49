"""The default tracker: refit the whole history at each update.

A Kalman filter linearises each reading once, at a guess that later proves wrong, and so becomes overconfident. This
tracker finds the posterior's mode by damped Gauss-Newton steps and takes its curvature there (Laplace's method).

In a long test the mode hardly moves from one update to the next. There the history is refitted only when it has grown
by a set share, and readings in between are linearised at the last mode, so that an update's mean cost stays level.
"""

import math
from typing import Self

import numpy as np

from doe_rl.inference.algebra import copy_matrix, copy_vector, solve_system, write_variances
from doe_rl.inference.likelihood import Likelihood
from doe_rl.inference.posterior import Beliefs, Peak
from doe_rl.inference.prior import Prior
from doe_rl.inference.problem import (
    Problem,
    Workspace,
    begin_history,
    linearise,
    log_determinants,
    new_workspace,
)
from doe_rl.inference.solvers import CONVERGED, descend
from doe_rl.inference.trackers.base import RefittingTracker, TrackerSettings
from doe_rl.support.arrays import Flags, Floats, Ints
from doe_rl.support.compiling import kernel, tiny_kernel

_RESTARTS = 4
_NEGLIGIBLE = 20.0  # the chi-square by which a peak that does not count is worse
SHORT_TEST = 64  # updates
GROWTH = 1.1  # of a long test's history, from one full search to the next
_LONGEST_SHIFT = 0.25  # from the last mode without a refit, in prior standard deviations

# The memory: how many standard deviations the fit's chi-square lies above what noise gives; -2 log density; the count
# of updates; the rows at the last full search; and whether the rest holds a linearisation for `_extend`.
_MISFIT, _COST, _UPDATES, _SEARCHED, _ANCHORED, _ANCHOR = range(6)


class RelinearisedTracker(RefittingTracker):
    def __init__(self, settings: TrackerSettings, prior: Prior, noise: Likelihood) -> None:
        super().__init__(settings, prior, noise)
        self._onsets = np.array([i for i, parameter in enumerate(prior.parameters) if parameter.onset], dtype=np.int64)
        self._starts = np.random.default_rng(0).standard_normal((61, len(prior)))
        self._doubt = math.nan if noise.size_outputs else 1.0  # without a stated size, no fit counts as plausible

    def inflated(self, variances: Floats) -> Self:
        """What passes for noise may be a wrong mode, so the stated noise still decides when to look for another."""
        other = super().inflated(variances)
        other._doubt = self._doubt * float(variances.max())
        return other

    def initial_memory(self) -> Floats:
        size, states, outputs = len(self.prior), len(self.prior.model.initial_state), len(self.noise.sd)
        return np.zeros(_ANCHOR + size + states + size * (states + size + 1) + outputs * (size + 2))

    def update(self, beliefs: Beliefs, inputs: Floats, readings: Floats, start: Ints, stop: Ints) -> None:
        memory, pending = beliefs.memory, stop > start
        memory[:, _UPDATES] += pending
        settled = pending & (memory[:, _UPDATES] > SHORT_TEST) & (stop < GROWTH * memory[:, _SEARCHED])
        settled &= self.noise.is_gaussian and readings.shape[2] == len(self.noise.sd)  # as only then is the cost linear
        if settled.any():
            first = np.where(memory[:, _ANCHORED], start, 0)
            work = new_workspace(self.problem, len(self.prior), (stop - first)[settled].max())
            _extend(self.problem, work, beliefs, inputs, readings, first, stop, settled, pending)
        if pending.any():
            self._fit(beliefs, inputs, readings, stop * pending, ~settled)

    def refit(self, beliefs: Beliefs, inputs: Floats, readings: Floats, stop: Ints) -> None:
        self._fit(beliefs, inputs, readings, stop, stop >= GROWTH * beliefs.memory[:, _SEARCHED])

    def peaks(self, belief: Beliefs, inputs: Floats, readings: Floats) -> list[Peak]:
        size, peaks = len(self.prior), list[Peak]()
        starts = np.random.default_rng(1).standard_normal((self.settings.final_starts, size))
        work = new_workspace(self.problem, size, len(inputs))
        for point in np.vstack([belief.mean, starts]):
            system = np.zeros((size, size + 1))
            cost = descend(self.problem, work, inputs, readings, point, system, 1e-6)
            if cost < math.inf and all(np.linalg.norm(x.root @ (point - x.mean)) > 1.0 for x in peaks):
                peaks.append(Peak(cost, point, system[:, :size]))
        best = min((peak.cost for peak in peaks), default=0.0)
        return [peak for i, peak in enumerate(peaks) if i == 0 or peak.cost < best + _NEGLIGIBLE]

    def costs(self, beliefs: Beliefs) -> Floats:
        """-2 log density [B] at the mode."""
        return beliefs.memory[:, _COST]

    def log_evidence(self, beliefs: Beliefs) -> Floats:
        return -0.5 * self.costs(beliefs) - log_determinants(beliefs.root)

    def diagnostics(self, beliefs: Beliefs) -> dict[str, Floats]:
        return {"misfit": beliefs.memory[:, _MISFIT].copy()}

    def _fit(self, beliefs: Beliefs, inputs: Floats, readings: Floats, rows: Ints, search: Flags) -> None:
        # A workspace for the whole budget would take longer to clear than most updates do.
        work = new_workspace(self.problem, len(self.prior), rows.max(initial=0))
        _fit(self.problem, work, self._onsets, self._starts, self._doubt, beliefs, inputs, readings, rows, search)


@kernel
def _fit(
    problem: Problem,
    work: Workspace,
    onsets: Ints,
    starts: Floats,
    doubt: float,
    beliefs: Beliefs,
    inputs: Floats,
    readings: Floats,
    rows: Ints,
    search: Flags,
) -> None:
    """Fit the first `rows` [B] of each history. Without `search` [B], only from the last mode."""
    unknowns = beliefs.mean.shape[1]
    guess, system = np.zeros(unknowns), np.zeros((unknowns, unknowns + 1))
    for episode in range(len(rows)):
        if rows[episode] == 0:
            continue
        history, data = inputs[episode, : rows[episode]], readings[episode, : rows[episode]]
        mean, root, memory = beliefs.mean[episode], beliefs.root[episode], beliefs.memory[episode]
        count = max(1, _count_readings(problem.weights, data))
        best = math.inf
        # The warm start; one with thresholds lowered; then scattered ones, for as long as noise cannot explain the fit.
        for attempt in range(2 + _RESTARTS):
            plausible = doubt * best < count + 3.0 * math.sqrt(2.0 * count)
            if plausible and (attempt > 1 or not _any_uninformed(root, onsets, system, guess)):
                break
            if best < math.inf and not search[episode]:
                break
            copy_vector(mean if attempt < 2 else starts[(rows[episode] * _RESTARTS + attempt) % len(starts)], guess)
            if attempt == 1:
                if len(onsets) == 0:
                    continue
                for onset in onsets:
                    guess[onset] = min(guess[onset], 0.0) - 2.0
            cost = descend(problem, work, history, data, guess, system, 1e-6)
            if cost < best - CONVERGED:
                best = cost
                copy_vector(guess, mean)
                copy_matrix(system, root)
        memory[_MISFIT], memory[_COST], memory[_ANCHORED] = (best - count) / math.sqrt(2.0 * count), best, 0.0
        if search[episode]:
            memory[_SEARCHED] = rows[episode]


@kernel
def _extend(
    problem: Problem,
    work: Workspace,
    beliefs: Beliefs,
    inputs: Floats,
    readings: Floats,
    start: Ints,
    stop: Ints,
    which: Flags,
    pending: Flags,
) -> None:
    """Update these episodes linearly about their last mode, and clear `pending` unless that moves them far.

    A `start` of 0 linearises the history anew.
    """
    unknowns = beliefs.mean.shape[1]
    shift = np.zeros(unknowns)
    for episode in range(len(which)):
        if not which[episode]:
            continue
        mean, memory, last = beliefs.mean[episode], beliefs.memory[episode], stop[episode]
        anchor, stored = memory[_ANCHOR : _ANCHOR + unknowns], memory[_ANCHOR + unknowns :]
        first = start[episode]
        if first == 0:
            copy_vector(mean, anchor)
            memory[_COST] = 0.0
        begin_history(problem, work, anchor)
        if first > 0:
            _exchange(work, stored, False)
        memory[_COST] += linearise(problem, work, inputs[episode, first:last], readings[episode, first:last])[1]
        solve_system(work.system, shift)
        pending[episode] = not memory[_COST] < math.inf
        for index in range(unknowns):
            pending[episode] |= not abs(shift[index]) < _LONGEST_SHIFT
        if not pending[episode]:
            for index in range(unknowns):
                mean[index] = anchor[index] + shift[index]
            copy_matrix(work.system, beliefs.root[episode])
            _exchange(work, stored, True)
            memory[_ANCHORED] = 1.0


@tiny_kernel
def _exchange(work: Workspace, stored: Floats, saving: bool) -> None:
    """Save what a linearisation needs to go on, or bring it back."""
    place = len(work.state)
    copy_vector(work.state if saving else stored[:place], stored if saving else work.state)
    for matrix in (work.d_state, work.system, work.carry):
        for row in range(len(matrix)):
            kept = stored[place : place + matrix.shape[1]]
            copy_vector(matrix[row] if saving else kept, kept if saving else matrix[row])
            place += matrix.shape[1]


@tiny_kernel
def _any_uninformed(root: Floats, indices: Ints, spare: Floats, variances: Floats) -> bool:
    write_variances(root, spare, variances)
    largest = 0.0
    for index in indices:
        largest = max(largest, variances[index])
    return largest > 0.8


@tiny_kernel
def _count_readings(weights: Floats, readings: Floats) -> int:
    count = 0
    for row in range(len(readings)):
        for channel in range(len(weights)):
            count += weights[channel] > 0.0 and not math.isnan(readings[row, channel])
    return count
