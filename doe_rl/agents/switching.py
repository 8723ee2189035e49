"""The deployed agent: a network and a plan, of which the better takes each step (Chang, Givan and Chong 2004).

Both play the rest of the test on the same materials from the belief, so the network acts only where it beats the plan.
The plan is `replan`'s, which may also adopt what the network did.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from doe_rl.agents.baselines.replan import Replanning, ReplanPolicy
from doe_rl.agents.policies import FixedPolicy, LearnedPolicy, allowed_instead
from doe_rl.agents.safety_filter import USUAL_RISK
from doe_rl.agents.search.rollout import Rollouts, favourites
from doe_rl.envs.episodes import Episodes
from doe_rl.experiments.experiment import Experiment
from doe_rl.models.own.failures import is_slow
from doe_rl.support.arrays import Flags, Floats, Ints, Singles

_MATERIALS, _ADOPTED, _PATIENCE = 32, 4, 3
_DOUBT = 2.0  # standard errors
_LONGEST = 100  # decisions


@dataclass(frozen=True)
class SwitchingPolicy(LearnedPolicy):
    first_plan: FixedPolicy
    usual_risk: ClassVar[float] = USUAL_RISK

    def act(self, episodes: Episodes, generator: np.random.Generator) -> np.ndarray:
        experiment = episodes.experiment
        if not self.recipe.deployment.plan:  # `deploy` may have turned it off
            return super().act(episodes, generator)
        if experiment.goal.twinned:  # the network reads no other model's belief
            plan = self.first_plan if experiment.goal.robust else ReplanPolicy(self.first_plan)
            return plan.act(episodes, generator)
        actions, planning = experiment.actions, Replanning(episodes, self.first_plan, generator)
        choices, own = planning.next_steps(_PATIENCE), actions.choices(super().act(episodes, generator))
        if len(disputed := np.flatnonzero(~episodes.done & (own != choices).any(axis=1))):
            leads, played = self._contest(episodes.take(disputed.repeat(_MATERIALS)), own[disputed], generator)
            for episode, tests in zip(disputed[leads > 0.0].tolist(), played[leads > 0.0], strict=True):
                choices[episode] = own[episode]
                planning.consider(episode, tests[:_ADOPTED])
        return actions.from_choices(choices)

    def _contest(self, copies: Episodes, own: Floats, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """The network's clear leads [n] over the plans after its `own` steps, and its tests [n, materials, ...]."""
        actions, count = copies.experiment.actions, len(copies)
        view = self.network.view(copies.experiment.layout)
        world = Rollouts(copies, generator, nodes=7 * count, particles=1, view=view)

        def planned(roots: Ints, depth: int) -> Floats:
            return copies.plans[roots, copies.spent[roots] + depth]

        def player(tests: Ints, depth: int, observations: Singles, masks: Flags) -> Floats:
            first = np.searchsorted(tests, 2 * count)  # of the plan's
            theirs = allowed_instead(planned(tests[first:] - 2 * count, depth), masks[first:])
            mine = favourites(self.network, actions, observations[:first], masks[:first]) if first else theirs[:0]
            return np.vstack([mine, theirs])

        # A plan cannot adapt in these tests as it will in the real one, so its step is also followed by the network.
        roots = np.arange(count)
        firsts = np.vstack([own.repeat(_MATERIALS, 0), *[planned(roots, 0)] * 2])
        returns, played = world.play(player, np.tile(roots, 3), firsts)
        leads = np.nan_to_num(returns[:count] - returns[count:].reshape(2, -1)).reshape(2, -1, _MATERIALS)
        # Two tests that are equally good on average suit different materials, so a small lead is mostly luck.
        sure = (leads.mean(axis=2) - _DOUBT * leads.std(axis=2) / np.sqrt(_MATERIALS)).min(axis=0)
        return sure, played[:count].reshape(len(own), _MATERIALS, *played.shape[1:])


def can_switch(experiment: Experiment) -> bool:
    """Playing the rest of a test must be quick, and a Gaussian must be able to stand for the belief meanwhile."""
    slow = experiment.settings.surrogate or is_slow(experiment.model)
    return not slow and experiment.decisions <= _LONGEST and experiment.settings.tracker.name != "particle"
