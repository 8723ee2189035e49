"""The policy `replan`: open-loop feedback control (Bertsekas 2005), which needs no training.

Before each decision the rest of a fixed design is optimised again, from the last plan, on materials drawn from the
belief. A new plan is kept only if it is also better on other materials, since a few are soon learnt by heart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from doe_rl.agents.baselines.annealing import neighbours
from doe_rl.agents.baselines.objective import STOP, lay_out_from, padded
from doe_rl.agents.policies import FixedPolicy
from doe_rl.agents.search.belief_rollout import BeliefRollout
from doe_rl.envs.episodes import Episodes
from doe_rl.support.arrays import Floats

_SCOUTS, _MATERIALS, _CHECKING_MATERIALS = 4, 16, 32
_CANDIDATES, _FINALISTS = 12, 3
_ROWS, _FEWEST_ROUNDS, _MOST_ROUNDS = 8000, 2, 8  # rows that one material may go through for a decision


@dataclass(frozen=True)
class ReplanPolicy:
    first_plan: FixedPolicy

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        choices = Replanning(episodes, self.first_plan, generator).next_steps()
        return episodes.experiment.actions.from_choices(choices)


class Replanning:
    """One decision's work on the episodes' plans, which it changes in place."""

    def __init__(self, episodes: Episodes, first_plan: FixedPolicy, generator: np.random.Generator) -> None:
        self._episodes, self._generator, plans = episodes, generator, episodes.plans
        plans[np.isnan(plans[:, 0, 0])] = padded(episodes.experiment, [np.asarray(first_plan.actions)])[0]
        plans[:, :, 0][plans[:, :, 0] == STOP] = 0.0
        # A sample replays the tests so far, so it is drawn only once it is needed.
        nodes = len(episodes) + _CANDIDATES
        self._sample = cache(lambda count: BeliefRollout(episodes, generator, nodes=nodes, particles=count))

    def next_steps(self, patience: int = _MOST_ROUNDS) -> Floats:
        """Choices [B, 1 + R] from the improved plans. A search ends after `patience` fruitless rounds in a row."""
        episodes = self._episodes
        choices = np.zeros((len(episodes), episodes.plans.shape[2]))
        for episode in np.flatnonzero(~episodes.done).tolist():
            race, fruitless = self._race(episode), 0
            rounds = _ROWS // (_CANDIDATES * len(race.leader) * episodes.experiment.sub_steps)
            for _ in range(min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS)):
                fruitless = 0 if race.enter(_variations(episodes, race.leader, self._generator)) else fruitless + 1
                if fruitless >= patience:
                    break
            choices[episode] = race.finish()[0]
        return choices

    def consider(self, episode: int, rests: Floats) -> None:
        """Adopt the best of some other ways [n, decisions, 1 + R] to go on, if it beats the plan."""
        race = self._race(episode)
        race.enter(rests[:, : len(race.leader)].copy())
        race.finish()

    def _race(self, episode: int) -> "_Race":
        episodes, actions = self._episodes, self._episodes.experiment.actions

        def scores(materials: int, rests: Floats) -> Floats:
            paths, rows = lay_out_from(actions.moves, episodes.positions[episode], episodes.loads[episode], rests)
            return np.fmax(self._sample(materials).goal_scores(episode, paths, rows), -np.inf)

        return _Race(episodes.plans[episode, episodes.spent[episode] :], scores, limited=bool(len(actions.limited)))


class _Race:
    """Rivals to the rest of one plan. Most are worse for any material, which a few scouts can tell.

    `scores` takes a number of materials and rests [n, decisions left, 1 + R], which it makes legal in place.
    """

    def __init__(self, plan: Floats, scores: Callable[[int, Floats], Floats], *, limited: bool) -> None:
        self.leader = self._plan = plan
        # Scouts seldom include the material that passes a limit, so they would rule out every safer plan.
        self._scores, self._scouts = scores, _MATERIALS if limited else _SCOUTS
        self._glimpse, self._score = scores(self._scouts, plan[None])[0], -np.inf

    def enter(self, rests: Floats) -> bool:
        """Whether one of `rests` takes the lead."""
        glimpses = self._scores(self._scouts, rests)
        finalists = np.argsort(-glimpses)[: min(np.sum(glimpses > self._glimpse), _FINALISTS)]
        if not len(finalists):
            return False
        if self._score == -np.inf:
            self._score = self._total(np.array([self._glimpse]), self.leader[None])[0]
        totals = self._total(glimpses[finalists], rests[finalists])
        if ahead := bool(totals.max() > self._score):
            best = finalists[totals.argmax()]
            self.leader, self._glimpse, self._score = rests[best], glimpses[best], totals.max()
        return ahead

    def finish(self) -> Floats:
        """The plan, which becomes the leader if that is better on fresh materials too."""
        if self.leader is not self._plan:
            rests = np.array([self._plan, self.leader])
            self._plan[:] = rests[self._scores(_CHECKING_MATERIALS, rests).argmax()]
        return self._plan

    def _total(self, glimpses: Floats, rests: Floats) -> Floats:
        others = _MATERIALS - self._scouts
        return self._scouts * glimpses + others * self._scores(others, rests) if others else glimpses


def _variations(episodes: Episodes, plan: Floats, generator: np.random.Generator) -> Floats:
    """A reading often shows a material to be weaker or stronger throughout, so values also move together."""
    varied = neighbours(episodes.experiment, np.repeat(plan[None], _CANDIDATES, axis=0), generator)
    if ranges := plan.shape[1] - 1:
        count, along = 2 * _CANDIDATES // 3, np.linspace(0.0, 1.0, len(plan))[:, None]
        shapes = np.array([along**0, along, 1.0 - along, along == 0.0, along == 1.0])
        sizes = 0.01 * 30.0 ** generator.random((count, 1, 1)) * generator.standard_normal((count, 1, ranges))
        varied[:count] = plan
        varied[:count, :, 1:] = (plan[:, 1:] + sizes * shapes[generator.choice([0, 0, 1, 2, 3, 4], count)]).clip(
            0.0, 1.0
        )
    return varied
