"""Policies: each picks an action for every episode, from what the experimenter knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from doe_rl.agents.network import Network
from doe_rl.agents.recipe import Recipe
from doe_rl.agents.search.greedy import best_next
from doe_rl.agents.search.mcts import Planner
from doe_rl.envs.episodes import Episodes
from doe_rl.envs.spaces import from_box
from doe_rl.experiments.rules.actions import Action, best_allowed
from doe_rl.support.arrays import Flags, Floats


class Policy(Protocol):
    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        """An allowed action, [B] or [B, 1 + R], for each running episode, and any action for the others."""


class RandomPolicy:
    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        moves, ranges = best_allowed(episodes.masks, generator.random(episodes.masks.shape)), episodes.shares.shape[2]
        return np.column_stack([moves, generator.random((len(moves), ranges))]) if ranges else moves


@dataclass(frozen=True)
class FixedPolicy:
    """The same actions whatever is measured. Past their end it takes the first that is allowed."""

    actions: Sequence[Action] | np.ndarray

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        actions = episodes.experiment.actions
        table = np.concatenate([actions.choices(np.asarray(self.actions)), actions.choices([0])])
        choices = allowed_instead(table[np.minimum(episodes.spent, len(self.actions))], episodes.masks)
        return actions.from_choices(choices)


def allowed_instead(choices: Floats, masks: Flags) -> Floats:
    """`choices` [n, 1 + R], with the first allowed move in place of any that is not."""
    return np.column_stack([best_allowed(masks, 1.0 * (np.arange(masks.shape[1]) == choices[:, :1])), choices[:, 1:]])


@dataclass(frozen=True)
class GreedyPolicy:
    """The action whose own readings add the most information, on average over the belief."""

    particles: int = 32

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        return best_next(episodes, generator, self.particles)


@dataclass(frozen=True)
class LearnedPolicy:
    """A trained network's favourite action, or the result of a search that it guides."""

    network: Network
    recipe: Recipe

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        recipe, actions = self.recipe, episodes.experiment.actions
        if recipe.algorithm == "alphazero" and recipe.deployment.simulations:
            return Planner(self.network, recipe.deployed_search, generator)(episodes).actions
        outputs = self.network(episodes.observations[:, self.network.view(episodes.experiment.layout)[1]])[0]
        if not actions.ranges:
            return best_allowed(episodes.masks, outputs[:, : len(actions)])
        if recipe.algorithm == "alphazero":
            outputs = outputs[:, : len(actions) + len(actions.ranges)]
        return from_box(actions, np.tanh(outputs) if recipe.algorithm == "sac" else outputs, episodes.masks)
