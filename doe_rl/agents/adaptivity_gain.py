"""What adapting is worth: a trained agent against the optimised fixed design, on materials that neither has seen."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy

from doe_rl.agents.optimised import optimised_policy
from doe_rl.agents.policies import FixedPolicy, GreedyPolicy, Policy, RandomPolicy
from doe_rl.agents.runs import Run
from doe_rl.agents.safety_filter import within_risk
from doe_rl.envs.game import Game
from doe_rl.experiments.experiment import Experiment
from doe_rl.models.own.failures import is_slow
from doe_rl.support.arrays import Flags, Floats
from doe_rl.support.errors import UserError
from doe_rl.support.parallel import map_on_threads

ResultT = TypeVar("ResultT")

_BATCH = 50
_FULL_TRAINING = 50_000  # decisions; the check of a smaller one is cut down in proportion
_LEAST_EFFORT, _FEWEST_SPECIMENS = 0.02, 16
_WATCHED_SHARE, _WATCHED_SPECIMENS, _EVALUATIONS = 0.4, 32, 10


class Outcomes(NamedTuple):
    scores: Floats  # [n]
    passed: Flags  # [n] an output passed its limit


def is_affordable(run: Run) -> bool:
    """Whether to measure the worth. On a slow model, even the smallest check would outlast a brief training."""
    if is_slow(run.experiment.model) and run.experiment.settings.surrogate is None:
        return _share_of_full_training(run) >= _LEAST_EFFORT
    return True


def _share_of_full_training(run: Run, iterations: int | None = None) -> float:
    episodes = (iterations or run.network()[1]["iterations"]) * run.recipe.episodes_per_iteration(run.experiment)
    return float(episodes * run.experiment.decisions / _FULL_TRAINING)


class Evaluation:
    """Figures for the log of a training: the network against each rival, always on the same few specimens."""

    def __init__(self, run: Run) -> None:
        self._run, self._experiment, self._next = run, run.experiment.for_training(), 0.0
        long = _share_of_full_training(run, run.recipe.training.iterations) >= _WATCHED_SHARE
        self._wanted = bool(run.recipe.deployment.specimens) and long and not is_slow(self._experiment.model)

    def figures(self, progress: float) -> dict[str, float]:
        """Empty unless the training has gone on far enough since the last."""
        if not self._wanted or progress < self._next:
            return {}
        self._next = min(progress + 1.0 / _EVALUATIONS, 1.0)
        mine = self._play(self._run.policy_for(self._experiment, "network"))
        gains = {f"gain_over_{name}": np.nanmean(mine.scores - other.scores) for name, other in self._rivals.items()}
        return {f"evaluation/{key}": float(value) for key, value in (_summary(mine) | gains).items()}

    @cached_property
    def _rivals(self) -> dict[str, Outcomes]:
        rivals: dict[str, Policy] = {"random": RandomPolicy(), "greedy": GreedyPolicy()}
        effort = _effort(self._run, self._run.recipe.training.iterations)  # so the final comparison has the same design
        with contextlib.suppress(UserError):  # no fixed test may be safe enough
            rivals["optimised"] = optimised_policy(self._experiment, effort)
        return {name: self._play(policy) for name, policy in rivals.items()}

    def _play(self, policy: Policy) -> Outcomes:
        experiment = self._experiment
        return play_and_score(
            experiment, within_risk(policy, experiment), _WATCHED_SPECIMENS, self._run.request["seed"]
        )


def _effort(run: Run, iterations: int) -> float:
    return (
        1.0 if run.experiment.goal.twinned else min(max(_share_of_full_training(run, iterations), _LEAST_EFFORT), 1.0)
    )


def measure_adaptivity_gain(run: Run) -> dict[str, Any]:
    """The content of the run's worth.json. The agent is kept if the 95 % interval of its gain lies above 0."""
    experiment, recipe, iterations = run.experiment.for_training(), run.recipe, run.network()[1]["iterations"]
    effort = _effort(run, iterations)
    specimens, seed = max(round(effort * recipe.deployment.specimens), _FEWEST_SPECIMENS), run.request["seed"]
    try:
        design = optimised_policy(experiment, effort)
    except UserError:
        if experiment.budget.risk is None:
            raise
        design = None  # no fixed test is safe enough
    policy = run.agent_for(experiment, design)
    agent = play_and_score(experiment, within_risk(policy, experiment), specimens, seed)
    unit = "nat" if _has_true_score(experiment) else "reward"
    worth = {"iterations": iterations, "specimens": specimens, "unit": unit, "uses": "agent", "agent": _summary(agent)}
    if design is None:
        return {**worth, "fixed": None, "gain": None, "design": None}
    fixed = play_and_score(experiment, design, specimens, seed)
    gains = np.nan_to_num(agent.scores - fixed.scores)
    reach = scipy.stats.t.ppf(0.975, specimens - 1) * gains.std(ddof=1) / np.sqrt(specimens)
    gain = {"mean": gains.mean(), "low": gains.mean() - reach, "high": gains.mean() + reach}
    uses = "fixed" if recipe.deployment.fallback and gain["low"] <= 0.0 else "agent"
    return {**worth, "uses": uses, "fixed": _summary(fixed), "gain": gain, "design": list(design.actions)}


def describe_adaptivity_gain(worth: dict[str, Any]) -> str:
    agent, fixed, gain, unit = worth["agent"], worth["fixed"], worth["gain"], worth["unit"]
    if fixed is None:
        return f"No fixed design stays within budget.risk, so the run uses the agent: {agent['score']:.2f} {unit}."
    text = (
        f"Adapting is worth {gain['mean']:+.3f} ± {gain['high'] - gain['mean']:.3f} {unit}: the agent scores "
        f"{agent['score']:.2f} and the optimised fixed design {fixed['score']:.2f}, on {worth['specimens']} fresh "
        "simulated specimens."
    )
    if agent["risk"] or fixed["risk"]:
        text += f" They pass a limit in {agent['risk']:.1%} and {fixed['risk']:.1%} of the tests."
    if worth["uses"] == "fixed":
        return f"{text} That is no clear gain, so the run uses the fixed design."
    return f"{text} The run uses the agent."


def play_batches(
    experiment: Experiment, policy: Policy, specimens: int, seed: int, judge: Callable[[Game], ResultT]
) -> list[ResultT]:
    """What `judge` makes of each batch of finished tests. A seed gives every policy the same materials and noise."""

    def play_batch(first: int) -> ResultT:
        # The last word keeps these materials apart from those of training and of the benchmark.
        materials, choosing = np.random.default_rng([seed, first, 2]).spawn(2)
        game = Game(experiment, min(_BATCH, specimens - first), materials)
        for _ in range(len(policy.actions) if isinstance(policy, FixedPolicy) else experiment.decisions):
            if not game.episodes.done.all():
                game.step(policy.act(game.episodes, choosing))
        return judge(game)

    return map_on_threads(play_batch, range(0, specimens, _BATCH))


def play_and_score(experiment: Experiment, policy: Policy, specimens: int, seed: int) -> Outcomes:
    batches = play_batches(experiment, policy, specimens, seed, true_outcomes)
    return Outcomes(*map(np.concatenate, zip(*batches, strict=True)))


def true_outcomes(game: Game) -> Outcomes:
    experiment, episodes, prior = game.experiment, game.episodes, game.experiment.prior
    if not _has_true_score(experiment):
        return Outcomes(game.returns, episodes.passed)
    twinned, batch = experiment.goal.twinned, game.specimens.parameters[:, -len(experiment.model.parameters) :]
    truths = episodes.beliefs.mean if twinned else prior.to_standard(batch)
    return Outcomes(experiment.goal.grades(truths, episodes.inputs, episodes.rows), episodes.passed)


def _has_true_score(experiment: Experiment) -> bool:
    """Only the goal's own reward has a score at the true parameters, and only that of a specimen of its model."""
    same_model = experiment.specimen_prior.model.parameter_names == experiment.model.parameter_names
    plain = experiment.settings.reward.kind == "entropy" and not len(experiment.scoring.precision)
    return plain and (experiment.goal.robust or (same_model and not experiment.goal.twinned))


def _summary(outcomes: Outcomes) -> dict[str, float]:
    return {"score": float(np.nanmean(outcomes.scores)), "risk": float(outcomes.passed.mean())}
