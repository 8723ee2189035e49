"""Keeping an adaptive policy within the risk that the user accepts.

`budget.risk` is shared equally among the decisions. An action is safe if no specimen drawn from the belief reads past
an output's limit during it, nor during the gentlest action after it, since a temperature, say, goes on rising for a
while. The draws and their noise are stretched, so that a few stand for the far tail.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from doe_rl.agents.policies import FixedPolicy, Policy
from doe_rl.agents.search.mcts import latin_hypercubes
from doe_rl.envs.episodes import Episodes
from doe_rl.experiments.experiment import Experiment
from doe_rl.inference.ensemble import Ensemble, excess, fresh_ensemble
from doe_rl.planning.campaign import with_deviations
from doe_rl.support.arrays import Floats

USUAL_RISK = 0.05  # an agent's plan would otherwise break most specimens for the sake of its last reading
_DRAWS, _TRIES, _HALVINGS = 64, 32, 3
_LEAST_RISK = 1e-9


def within_risk(policy: Policy, experiment: Experiment, *, even_fixed: bool = False) -> Policy:
    """The policy, held to the experiment's `budget.risk` or else its own `usual_risk`, if there is one.

    A fixed design usually stays as it is.
    """
    risk = experiment.settings.budget.risk if experiment.settings.budget else None
    risk = getattr(policy, "usual_risk", None) if risk is None else risk
    if risk is None or not len(experiment.actions.limited) or isinstance(policy, SafetyFilter):
        return policy
    return policy if isinstance(policy, FixedPolicy) and not even_fixed else SafetyFilter(policy, risk)


@dataclass(frozen=True)
class SafetyFilter:
    """Another policy's action if that is safe; else the nearest that is; else the one that passes the limits least."""

    policy: Policy
    risk: float

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        experiment, actions = episodes.experiment, episodes.experiment.actions
        choices = actions.choices(self.policy.act(episodes, generator))
        tracker, beliefs = with_deviations(episodes.tracker, episodes.beliefs)
        stretch, means = _stretch(self.risk / experiment.decisions), beliefs.mean[:, None]
        drawn = means + stretch * (tracker.draw(beliefs, _DRAWS, generator) - means)
        halvings = _HALVINGS * hasattr(self.policy, "first_plan")  # policies without a plan play as they were released
        parameters = tracker.prior.to_parameters(np.hstack([tracker.best_fits(beliefs)[:, None], drawn]))
        for episode in np.flatnonzero(~episodes.done).tolist():
            ensemble = fresh_ensemble(tracker.prior.model, parameters[episode])
            step = _NextStep(episodes, episode, ensemble, stretch, generator)
            choices[episode] = step.safest_near(choices[episode], halvings)
        return actions.from_choices(choices)


class _NextStep:
    """How far the next actions of one episode would take an ensemble past the limits. Its first is the best fit."""

    def __init__(
        self, episodes: Episodes, episode: int, fresh: Ensemble, stretch: float, generator: np.random.Generator
    ) -> None:
        self.experiment = experiment = episodes.experiment
        self.position, self.loads = episodes.positions[[episode]], episodes.loads[[episode]]
        self.last, rows = (episodes.spent[episode] + 1) % experiment.budget.decisions == 0, episodes.rows[episode]
        tested, outputs = fresh.through(episodes.inputs[episode, :rows])
        self.ensemble = tested.take(slice(1, None))
        # Evenly spread, or a policy would only have to wait for a lucky draw.
        ranks = generator.standard_normal((_DRAWS, 1, outputs.shape[2])).argsort(axis=0).argsort(axis=0)
        self.normals = stretch * scipy.special.ndtri((ranks + 0.5) / _DRAWS)
        self.misses, self.last_errors = np.zeros((2, 2, *self.normals.shape))
        if rows % experiment.campaign.rows and len(experiment.model.initial_state):
            # An output stands at its latest reading if the model is off, and at the fit if that reading is.
            levels = np.array([episodes.readings[episode, rows - 1], outputs[0, -1]])[:, None, None]
            self.misses, self.last_errors = np.nan_to_num(levels - outputs[1:, -1:]), self._errors(levels)
        self.others, self.ends = _sampled_choices(experiment, generator)

    def safest_near(self, wanted: Floats, halvings: int) -> Floats:
        actions, step = self.experiment.actions, self.experiment.layout.step
        others = self.others[actions.masks(self.position, self.loads)[0, self.others[:, 0].astype(int)]]
        tries = np.vstack([wanted, others])
        ramps = self._ramps(tries)
        distances = np.linalg.norm((ramps[:, -1] - ramps[0, -1]) / np.where(step > 0, step, 1.0), axis=1)
        order, excesses = np.argsort(distances, kind="stable"), list[float]()
        for some in filter(len, np.split(order, [1, 5, 15])):  # together they cost less, but most are not needed
            for index, overshoot in zip(some, self._excesses(ramps[some]), strict=True):
                if overshoot == 0.0:
                    return self._edge(tries[index], wanted, halvings) if index else wanted
                excesses.append(overshoot)
        return tries[order[np.argmin(excesses)]]

    def _edge(self, safe: Floats, unsafe: Floats, halvings: int) -> Floats:
        """The last safe choice on the way from one to the other, if they are values of one move."""
        for _ in range(halvings if safe[0] == unsafe[0] else 0):
            middle = 0.5 * (safe + unsafe)
            safe, unsafe = (safe, middle) if next(self._excesses(self._ramps(middle[None]))) else (middle, unsafe)
        return safe

    def _ramps(self, choices: Floats) -> Floats:
        count = len(choices)
        return self.experiment.actions.ramps(self.position.repeat(count, 0), choices, self.loads.repeat(count))

    def _excesses(self, ramps: Floats) -> Iterator[float]:
        """Nought for a safe ramp. An overshoot during it outweighs any after it."""
        afters, outputs = zip(*map(self.ensemble.through, ramps), strict=True)
        for ramp, after, now in zip(ramps, afters, self._overshoot(np.array(outputs)), strict=True):
            yield 1e6 + now if now else self._later(after, ramp[-1:])

    def _later(self, after: Ensemble, end: Floats) -> float:
        """The overshoot of the gentlest action after one that ended there."""
        actions, loads = self.experiment.actions, self.loads + 1
        position, least = actions.resting(end, loads), np.inf
        retreats = self.ends[actions.masks(position, loads)[0, self.ends[:, 0].astype(int)]]
        if self.last or not len(retreats):
            return 0.0
        for retreat in actions.ramps(position.repeat(len(retreats), 0), retreats, loads.repeat(len(retreats))):
            if (least := min(least, self._overshoot(after.responses(retreat)[None])[0])) == 0.0:
                break
        return least

    def _overshoot(self, outputs: Floats) -> Floats:
        """For `outputs` [n, K, T, O], the sum [n] over the specimens, in units of the limits."""
        moves, outputs = self.experiment.actions.moves, outputs[:, None] + self.misses
        readings = outputs + np.sign(self.normals) * np.hypot(self.last_errors, self._errors(outputs))
        return excess(readings, moves.output_low, moves.output_high).max(axis=(1, 3), initial=0.0).sum(axis=1)

    def _errors(self, outputs: Floats) -> Floats:
        errors = self.experiment.noise.draw(outputs, self.normals) - outputs
        return np.where(np.isnan(errors), 0.0, errors)


def _sampled_choices(experiment: Experiment, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Choices that stand for all the actions; and a few of them, which include the ends of the ranges."""
    actions, ranges = experiment.actions, len(experiment.actions.ranges)
    few = [actions.choices(np.arange(len(actions)))]
    if not ranges:
        return few[0], few[0]
    ranged = np.unique(actions.owners)

    def for_each_move(shares: Floats) -> Floats:
        return np.column_stack([np.repeat(ranged, len(shares)), np.tile(shares, (len(ranged), 1))])

    few.insert(0, for_each_move(np.repeat([[0.0], [1.0]], ranges, axis=1)))
    return np.vstack([*few, for_each_move(latin_hypercubes(generator, 1, _TRIES, ranges)[0])]), np.vstack(few)


@functools.cache
def _stretch(risk: float) -> float:
    """The factor, from 1, by which the largest of the Gaussian draws leaves this chance beyond it, on average."""
    largest = scipy.special.ndtri(((np.arange(2000) + 0.5) / 2000) ** (1.0 / _DRAWS))

    def surplus(factor: float) -> float:
        return float(scipy.special.ndtr(-factor * largest).mean()) - max(risk, _LEAST_RISK)

    return scipy.optimize.brentq(surplus, 1.0, 10.0) if surplus(1.0) > 0.0 else 1.0
