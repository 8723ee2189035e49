"""Imagined continuations of tests, for planning without the truth.

A *particle* is a material drawn from an episode's belief. The history is replayed on it, and each imagined decision
then costs one linear update at the particle, so a node's entropy score is exactly the information that the test would
hold if the particle were the truth. A node's score is the mean over its particles. Every branch meets the same
imagined noise. A particle whose output passes a limit keeps the score that it had.

Where the experiment has a goal of its own, that goal's criterion scores the nodes instead, on the same particles or
else on its twins.
"""

from typing import NamedTuple

import numpy as np

from doe_rl.agents.search.tree import Leaves, Search, grow, make_leaves, select
from doe_rl.envs.episodes import Episodes
from doe_rl.experiments.rules.moves import Moves, write_mask, write_position, write_ramp
from doe_rl.experiments.rules.observation import Layout, narrow, write_belief, write_limited, write_loading
from doe_rl.experiments.rules.rewards import Scoring, early_bonus, is_precise, predict_blind, score
from doe_rl.inference.algebra import copy_vector, invert_upper
from doe_rl.inference.problem import Problem
from doe_rl.planning.lookahead import (
    ENDED,
    FAILED,
    ExpectedFit,
    Lookahead,
    Nodes,
    Scratch,
    inherit,
    make_lookahead,
    make_scratch,
    solve_fit,
    take_in,
    write_fit,
)
from doe_rl.planning.scenarios import Scenarios, ScenarioTree
from doe_rl.support.arrays import Flags, Floats, Ints, Singles, as_floats
from doe_rl.support.compiling import inner_kernel, kernel, on_demand

# Replaying a long history at every decision would cost the square of its length.
_LONG_HISTORY, _STALE_SHARE = 200, 0.1


class SearchRules(NamedTuple):
    problem: Problem
    scoring: Scoring
    moves: Moves
    layout: Layout
    terminal_rewards: bool


class SearchNodes(NamedTuple):
    """What a pool of imagined states holds beside the look-ahead's. The first B are the episodes as they stand."""

    spent: Ints
    positions: Floats  # [nodes, I]
    scores: Floats
    precise: Flags  # most of the particles have reached the precision
    observations: Singles  # [nodes, F] of which the loading counts
    blind_outputs: Floats  # [B, K, T, O]; no rows unless the reward needs them
    noise: Floats  # [B, K, depth, sub-steps x O] standard normal, reused cyclically beyond that depth
    scratch: Scratch
    ramp: Floats  # [sub-steps, I] more scratch


class BeliefRollout:
    """`view` is the part of the observations that is wanted; see `Network.view`."""

    def __init__(
        self,
        episodes: Episodes,
        generator: np.random.Generator,
        *,
        nodes: int,
        particles: int,
        scoring: Scoring | None = None,
        terminal_rewards: bool = False,
        view: tuple[Layout, Ints] | None = None,
    ) -> None:
        self.experiment = experiment = episodes.experiment
        self.owners, self.per_node = experiment.actions.owners, particles
        layout, self._columns = view or narrow(experiment.layout, None)
        scoring, count, outputs = scoring or experiment.scoring, len(episodes), len(experiment.model.outputs)
        self.rules = SearchRules(experiment.problem, scoring, experiment.actions.moves, layout, terminal_rewards)
        untested = experiment.goal.group(np.zeros((1, particles, len(experiment.prior))))
        self.ahead = make_lookahead(untested.course, untested.cases, nodes)
        self.nodes = SearchNodes(
            np.zeros(nodes, dtype=np.int64),
            np.zeros((nodes, len(experiment.model.inputs))),
            np.zeros(nodes),
            np.zeros(nodes, dtype=bool),
            np.empty((nodes, layout.size), dtype=np.float32),
            np.zeros((count, particles, len(scoring.blind_inputs) if scoring.nse_weight else 0, outputs)),
            np.zeros((count, particles, min(experiment.decisions, 8), experiment.sub_steps * outputs)),
            make_scratch(self.ahead, experiment.sub_steps),
            np.zeros((experiment.sub_steps, len(experiment.model.inputs))),
        )
        self._twins: ScenarioTree | None = None
        self.ahead.nodes.owners[:count] = np.arange(count)
        self._drawn_at, self._replayed = 0, np.zeros(count, dtype=np.int64)
        self.catch_up(episodes, generator)

    def catch_up(self, episodes: Episodes, generator: np.random.Generator) -> None:
        """Move the roots to where the episodes stand. A long test keeps its particles until it has grown by a tenth."""
        count, nodes, goal, means = len(episodes), self.nodes, self.experiment.goal, episodes.beliefs.mean
        if self._drawn_at < _LONG_HISTORY or episodes.rows.max() > (1.0 + _STALE_SHARE) * self._drawn_at:
            self._drawn_at, points = (
                int(episodes.rows.max()),
                episodes.tracker.draw(episodes.beliefs, self.per_node, generator),
            )
            fit = self._replay(episodes, points)
            if (failed := self.ahead.nodes.tallies[:count, :, ENDED] == FAILED).any():
                fit = self._replay(episodes, np.where(failed[..., None], means[:, None], points))
        else:
            fit = self._replay(episodes)
        generator.standard_normal(out=nodes.noise)
        nodes.spent[:count], nodes.positions[:count] = episodes.spent, episodes.positions
        nodes.observations[:count] = episodes.observations[:, self._columns]
        _settle_roots(self.rules, self.ahead, nodes, means)
        if goal.twinned:
            twins = goal.twins_after(episodes.inputs, episodes.readings, episodes.rows, generator, self.per_node)
            self._twins = ScenarioTree(twins, episodes.inputs, episodes.rows, len(nodes.scores))
            nodes.scores[:count] = twins.gains(self._twins.first_fits, np.arange(count))
        elif goal.replaces_reward:
            nodes.scores[:count] = self._scenarios.gains([fit], np.arange(count))
        nodes.scores[:count][(episodes.spent == 0) | self.rules.terminal_rewards] = 0.0  # nothing has been paid yet

    def expand(self, parents: Ints, actions: np.ndarray, children: Ints, *, observe: bool = True) -> Leaves:
        """Make nodes `children` [n] by taking allowed `actions` from `parents`. A move of -1 is skipped."""
        experiment = self.experiment
        leaves = make_leaves(len(parents), len(experiment.actions), self.per_node * observe, self.rules.layout.size)
        self._fill(parents, experiment.actions.choices(actions), children, leaves)
        return leaves

    def goal_scores(self, root: int, paths: Floats, rows: Ints) -> Floats:
        """On the particles, after `rows` [n] of `paths` [n, T, I] from a root. It uses n nodes after the roots."""
        if self._twins is not None:
            return self._twins.scores_after(root, paths, rows)
        roots = np.full(len(paths), root)
        fit = self.ahead.extend(roots, len(self._replayed) + np.arange(len(paths)), paths, rows)
        self.experiment.model.pass_on_interrupt()
        return self._scenarios.gains([fit], roots)

    def simulate(self, search: Search, simulations: int) -> None:
        if not self.experiment.goal.replaces_reward:
            _simulate(self.rules, self.ahead, self.nodes, search, simulations, self.ahead.expected_fits(0))
            self.experiment.model.pass_on_interrupt()
            return
        for simulation in range(simulations):
            select(search, simulation)
            self._fill(search.frontier.parents, search.frontier.choices, search.frontier.children, search.leaves)
            grow(search)

    def _replay(self, episodes: Episodes, points: Floats | None = None) -> ExpectedFit:
        """Take new particles at `points` [B, K, P] through the histories, or else the old through their new rows."""
        goal, roots, own = self.experiment.goal, np.arange(len(episodes)), self.ahead.nodes
        if points is not None:
            self._scenarios = Scenarios([goal.group(points)], goal.criterion) if goal.twinned else goal.at(points)
            self.ahead, self._replayed[:] = self.ahead._replace(cases=self._scenarios.groups[0].cases), 0
        rows = np.where(episodes.done, 0, episodes.rows - self._replayed)
        new = roots[:, None], np.minimum(self._replayed[:, None] + np.arange(rows.max()), episodes.inputs.shape[1] - 1)
        own.offsets[roots], own.latest[roots] = 0.0, np.nan
        parents = np.where(self._replayed, roots, -1)
        fit = self.ahead.extend(
            parents, roots, as_floats(episodes.inputs[new]), rows, as_floats(episodes.readings[new])
        )
        self._replayed += rows
        # A material drawn from a Gaussian belief need not reproduce the latest reading, from which limits are judged.
        latest = episodes.readings[roots, np.maximum(episodes.rows - 1, 0), None]
        if len(self.experiment.model.initial_state):
            own.offsets[roots] = np.where(np.isnan(misses := latest - own.latest[roots]), 0.0, misses)
        own.latest[roots] = latest
        return fit

    def _fill(self, parents: Ints, choices: Floats, children: Ints, leaves: Leaves) -> None:
        goal, nodes, made = self.experiment.goal, self.nodes, choices[:, 0] >= 0
        fits = self.ahead.expected_fits(len(parents) * (goal.replaces_reward and not goal.twinned))
        _expand(self.rules, self.ahead, nodes, parents, choices, children, leaves, fits)
        if goal.replaces_reward and made.any():
            parents, children = parents[made], children[made]
            if self._twins is None:
                scores = self._scenarios.gains(
                    [ExpectedFit(*(x[made] for x in fits))], self.ahead.nodes.owners[children]
                )
            else:
                ramps = self.experiment.actions.ramps(nodes.positions[parents], choices[made], nodes.spent[parents])
                scores = self._twins.extend(parents, children, ramps)
            for index in np.flatnonzero(nodes.precise[children]):
                scores[index] += early_bonus(scores[index], nodes.spent[children[index]], self.experiment.decisions)
            nodes.scores[children] = scores = np.where(
                leaves.terminal[made] | (not self.rules.terminal_rewards), scores, 0.0
            )
            leaves.rewards[made] = scores - nodes.scores[parents]
        self.experiment.model.pass_on_interrupt()


@kernel
def _simulate(
    rules: SearchRules, ahead: Lookahead, nodes: SearchNodes, search: Search, simulations: int, fits: ExpectedFit
) -> None:
    """A whole search in one kernel, since threads queue for the GIL after each."""
    frontier = search.frontier
    for simulation in range(simulations):
        select(search, simulation)
        _expand(rules, ahead, nodes, frontier.parents, frontier.choices, frontier.children, search.leaves, fits)
        grow(search)


@inner_kernel
def _settle_roots(rules: SearchRules, ahead: Lookahead, nodes: SearchNodes, means: Floats) -> None:
    """Make the particles' fits agree with the beliefs' `means` [B, P], and score them."""
    (count, per_node, unknowns), scratch = ahead.cases.points.shape, nodes.scratch
    for episode in range(count):
        mean, nodes.scores[episode] = means[episode], 0.0
        for particle in range(per_node):
            point, truth = ahead.cases.points[episode, particle], nodes.blind_outputs[episode, particle]
            for system in (ahead.nodes.batch[episode, particle], ahead.nodes.specimen[episode, particle]):
                for row in range(len(system)):
                    system[row, unknowns] = 0.0
                    for column in range(row, unknowns):
                        system[row, unknowns] += system[row, column] * (mean[column] - point[column])
            if len(truth):
                predict_blind(rules.problem.model, rules.scoring, ahead.cases.parameters[episode, particle], truth)
            solve_fit(ahead, scratch, episode, particle)
            system, factor = scratch.work.system, scratch.factor
            invert_upper(system, factor)
            nodes.scores[episode] += score(rules.problem, rules.scoring, mean, system, factor, truth) / per_node


@inner_kernel
def _expand(
    rules: SearchRules,
    ahead: Lookahead,
    nodes: SearchNodes,
    parents: Ints,
    choices: Floats,
    children: Ints,
    leaves: Leaves,
    fits: ExpectedFit,
) -> None:
    """`fits` are filled unless they have no rows."""
    problem, scoring, moves, layout, terminal_rewards = rules
    (_, per_node, unknowns), own, scratch, ramp = ahead.cases.points.shape, ahead.nodes, nodes.scratch, nodes.ramp
    unread = ramp[:0]
    mean, system, factor, observing = (
        scratch.step,
        scratch.work.system,
        scratch.factor,
        leaves.observations.shape[1] > 0,
    )
    for leaf in range(len(parents)):
        if choices[leaf, 0] < 0:
            continue
        parent, child = parents[leaf], children[leaf]
        episode, spent = own.owners[parent], nodes.spent[parent] + 1
        nodes.spent[child] = spent
        write_ramp(moves, nodes.positions[parent], spent - 1, choices[leaf], ramp)
        write_position(moves, ramp[-1], spent, nodes.positions[child])
        ended = not write_mask(moves, nodes.positions[child], spent, leaves.masks[leaf]) or spent == scoring.decisions

        total, precise, survivors = 0.0, 0, 0
        for particle in range(per_node):
            inherit(ahead, parent, child, particle)
            noise = nodes.noise[episode, particle, spent % nodes.noise.shape[2]]
            take_in(ahead, scratch, child, particle, ramp, unread, noise)
            alive, cost = not own.tallies[child, particle, ENDED], solve_fit(ahead, scratch, child, particle)
            if len(fits.cost):
                write_fit(ahead, scratch, child, particle, cost, fits, leaf)
            for index in range(unknowns):
                mean[index] += ahead.cases.points[episode, particle, index]
            invert_upper(system, factor)
            truth, survivors = nodes.blind_outputs[episode, particle], survivors + alive
            total += score(problem, scoring, mean, system, factor, truth) / per_node
            if len(scoring.precision):
                precise += is_precise(problem.prior, scoring.precision, mean, factor)
            if observing:
                leaves.alive[leaf, particle] = alive
                _observe(layout, own, nodes, parent, child, particle, leaves.observations[leaf, particle])

        nodes.precise[child] = 2 * precise > per_node
        if nodes.precise[child]:
            ended, total = True, total + early_bonus(total, spent, scoring.decisions)
        ended = ended or survivors == 0
        nodes.scores[child] = 0.0 if terminal_rewards and not ended else total
        leaves.rewards[leaf], leaves.terminal[leaf] = nodes.scores[child] - nodes.scores[parent], ended


@on_demand
@inner_kernel
def _observe(
    layout: Layout, own: Nodes, nodes: SearchNodes, parent: int, child: int, particle: int, seen: np.ndarray
) -> None:
    """Fill `seen` [F] from the fit in the scratch. The first particle also notes the loading, which all share."""
    if particle == 0:
        copy_vector(nodes.observations[parent], nodes.observations[child])
        write_loading(layout, nodes.spent[child], nodes.positions[parent], nodes.ramp[-1], nodes.observations[child])
    copy_vector(nodes.observations[child], seen)
    write_belief(layout, nodes.scratch.step, nodes.scratch.work.system, nodes.scratch.factor, seen)
    write_limited(layout, own.latest[parent, particle], seen)
    write_limited(layout, own.latest[child, particle], seen)
