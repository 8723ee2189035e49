"""The score of a belief. A step's reward is the change in score, so an episode's return is its last score."""

import math
from typing import NamedTuple

import numpy as np

from doe_rl.experiments.rules.actions import Actions
from doe_rl.experiments.rules.reward_settings import BudgetSettings, RewardSettings
from doe_rl.inference.algebra import invert_upper, log_determinant
from doe_rl.inference.prior import CompiledPrior, Prior, map_to_parameters
from doe_rl.inference.problem import Problem
from doe_rl.models.engine import CompiledModel, advance_plainly
from doe_rl.support.arrays import Flags, Floats, Ints, as_floats
from doe_rl.support.compiling import inner_kernel, kernel, on_demand
from doe_rl.support.errors import require_known

_WORST_NSE = -1.0  # NSE has no lower bound, and one wild estimate would swamp all other rewards
_DEFAULT_BLIND_PATHS = 3


class Scoring(NamedTuple):
    offset: float
    entropy_weight: float
    kl_weight: float
    nse_weight: float
    squared_errors: bool
    blind_inputs: Floats  # [T, I] the blind paths, one after another
    blind_ends: Ints  # the row after each path's last
    precision: Floats  # [P] relative 95 % half-widths that end an episode; empty for none
    decisions: int
    campaign: bool  # the model's last state counts the rows of several specimens; see `planning.campaign`


def make_scoring(reward: RewardSettings, budget: BudgetSettings, prior: Prior, actions: Actions) -> Scoring:
    nse_share = {"nse": 1.0, "mixed": reward.nse_weight}.get(reward.kind, 0.0)
    kl_share = 0.0 if reward.kind == "entropy" else 1.0 - nse_share
    (kl_low, kl_high), (nse_low, nse_high) = reward.kl_range or (0.0, 1.0), reward.nse_range
    kl_weight, nse_weight = kl_share / (kl_high - kl_low), nse_share / (nse_high - nse_low)
    paths = _blind_paths(reward, budget.decisions, prior.model.input_names, actions)
    return Scoring(
        offset=-kl_weight * kl_low - nse_weight * nse_low,
        entropy_weight=float(reward.kind == "entropy"),
        kl_weight=kl_weight,
        nse_weight=nse_weight,
        squared_errors=reward.nse_errors == "squared",
        blind_inputs=np.concatenate(paths),
        blind_ends=np.cumsum([len(path) for path in paths], dtype=np.int64),
        precision=_precision(budget.precision, prior.names),
        decisions=budget.total_decisions,
        campaign=not budget.plain,
    )


def information_scoring(scoring: Scoring) -> Scoring:
    """Entropy reduction alone, over the whole budget."""
    return scoring._replace(offset=0.0, entropy_weight=1.0, kl_weight=0.0, nse_weight=0.0, precision=np.zeros(0))


def _blind_paths(reward: RewardSettings, decisions: int, inputs: list[str], actions: Actions) -> list[Floats]:
    if not reward.blind_paths:
        generator = np.random.default_rng(0)
        walks = [actions.random_sequence(decisions, generator, persistence=0.7) for _ in range(_DEFAULT_BLIND_PATHS)]
        return [actions.path(walk) for walk in walks]
    paths = []
    for waypoints in reward.blind_paths:
        corners = [actions.moves.start]
        for waypoint in waypoints:
            require_known(waypoint, inputs, where="reward.blind_paths", kind="input")
            corners.append(
                as_floats([waypoint.get(name, last) for name, last in zip(inputs, corners[-1], strict=True)])
            )
        legs = np.linspace(corners[:-1], corners[1:], actions.moves.sub_steps + 1, axis=1)
        paths.append(as_floats(legs[:, 1:].reshape(-1, len(inputs))))
    return paths


def _precision(wanted: float | dict[str, float] | None, names: list[str]) -> Floats:
    if not isinstance(wanted, dict):
        return as_floats([wanted] * len(names) if wanted else [])
    require_known(wanted, names, where="budget.precision", kind="unknown (not fixed) parameter")
    return as_floats([wanted.get(name, math.inf) for name in names] if wanted else [])


@on_demand
@inner_kernel
def kl_divergence(mean: Floats, root: Floats, factor: Floats) -> float:
    """From the prior, in nats (Villarreal et al., eq. 28). `factor` is the inverse of `root`."""
    total = 0.0
    for row in range(len(mean)):
        total += mean[row] ** 2 - 1.0
        for column in range(row, len(mean)):
            total += factor[row, column] ** 2
    return 0.5 * total + log_determinant(root)


@on_demand
@kernel
def predict_blind(model: CompiledModel, scoring: Scoring, parameters: Floats, outputs: Floats) -> int:
    """Fill `outputs` [T, O] for the blind paths, each on a fresh specimen. Returns the model's status."""
    first = 0
    for end in scoring.blind_ends:
        state = model.initial_state.copy()
        if scoring.campaign:
            state[-1] = -1.0
        status = advance_plainly(model, parameters, state, scoring.blind_inputs[first:end], outputs[first:end])
        if status != 0:
            return status
        first = end
    return 0


@on_demand
@kernel
def blind_efficiency(problem: Problem, scoring: Scoring, mean: Floats, truth: Floats) -> float:
    """The Nash-Sutcliffe efficiency of the prediction at `mean` (eq. 32), with outputs weighted by their noise."""
    parameters, predicted = problem.prior.values.copy(), np.zeros(truth.shape)
    map_to_parameters(problem.prior, mean, parameters, np.zeros((len(mean), len(parameters))))
    if predict_blind(problem.model, scoring, parameters, predicted) != 0:
        return _WORST_NSE
    error, scatter = 0.0, 1e-300
    for channel, weight in enumerate(problem.weights):
        average = 0.0
        for row in range(len(truth)):
            average += truth[row, channel] / len(truth)
        for row in range(len(truth) if weight > 0.0 else 0):
            miss = weight * abs(truth[row, channel] - predicted[row, channel])
            deviation = weight * abs(truth[row, channel] - average)
            error += miss**2 if scoring.squared_errors else miss
            scatter += deviation**2 if scoring.squared_errors else deviation
    return max(1.0 - error / scatter, _WORST_NSE)


@on_demand
@kernel
def is_precise(prior: CompiledPrior, precision: Floats, mean: Floats, factor: Floats) -> bool:
    """Whether every linearised 95 % half-width is within its requested share of the value."""
    if len(precision) == 0:
        return False
    parameters, d_parameters = prior.values.copy(), np.zeros((len(mean), len(prior.values)))
    map_to_parameters(prior, mean, parameters, d_parameters)
    for unknown, index in enumerate(prior.indices):
        variance = 0.0
        for column in range(len(mean)):
            deviation = 0.0
            for row in range(column + 1):
                deviation += d_parameters[row, index] * factor[row, column]
            variance += deviation**2
        if 1.96 * math.sqrt(variance) > precision[unknown] * abs(parameters[index]):
            return False
    return True


@inner_kernel
def score(problem: Problem, scoring: Scoring, mean: Floats, root: Floats, factor: Floats, truth: Floats) -> float:
    """`factor` is the inverse of `root`, and `truth` [T, O] the specimen's response on the blind paths."""
    total = scoring.offset
    if scoring.entropy_weight != 0.0:
        total += scoring.entropy_weight * log_determinant(root)
    if scoring.kl_weight != 0.0:
        total += scoring.kl_weight * kl_divergence(mean, root, factor)
    if scoring.nse_weight != 0.0:
        total += scoring.nse_weight * blind_efficiency(problem, scoring, mean, truth)
    return total


@kernel
def early_bonus(total: float, spent: int, decisions: int) -> float:
    """Each decision saved by reaching the precision earns the mean so far; otherwise stopping would cost reward."""
    return max(total, 0.0) * (decisions - spent) / spent


@kernel
def scores(problem: Problem, scoring: Scoring, means: Floats, roots: Floats, truths: Floats) -> Floats:
    totals, factor = np.zeros(len(means)), np.zeros(roots.shape[1:])
    for episode in range(len(means)):
        invert_upper(roots[episode], factor)
        totals[episode] = score(problem, scoring, means[episode], roots[episode], factor, truths[episode])
    return totals


@kernel
def are_precise(prior: CompiledPrior, precision: Floats, means: Floats, roots: Floats) -> Flags:
    reached, factor = np.zeros(len(means), dtype=np.bool_), np.zeros(roots.shape[1:])
    for episode in range(len(means) if len(precision) else 0):
        invert_upper(roots[episode], factor)
        reached[episode] = is_precise(prior, precision, means[episode], factor)
    return reached
