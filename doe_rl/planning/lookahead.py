"""What a fit would make of readings that have not been taken: the step under greedy, fixed designs and the search.

A *case* is one imagined batch of material. The fitted model is linearised at the case's `point`, and takes in the
response of the case's *twin*, which is another model, or else its own. The resulting system gives both the variance of
the fit and, through its right-hand side, the bias. A *node* holds K cases after some rows, so that a search pays only
for the rows that it adds. A case ends where its response passes a limit, or its model fails.
"""

import math
from typing import NamedTuple

import numpy as np

from doe_rl.inference.algebra import (
    absorb,
    copy_matrix,
    copy_vector,
    invert_upper,
    log_determinant,
    set_identity,
    solve_system,
)
from doe_rl.inference.prior import CompiledPrior, map_to_parameters
from doe_rl.inference.problem import Problem, Workspace, form_equations, new_workspace
from doe_rl.models.engine import CompiledModel, advance, advance_plainly
from doe_rl.support.arrays import Floats, Ints, as_floats
from doe_rl.support.compiling import inner_kernel, on_demand, tiny_kernel

_ROWS, _UNEXPLAINED, ENDED = range(3)  # the tallies
PASSED, FAILED = 1.0, 2.0  # how a case ended


class Course(NamedTuple):
    problem: Problem
    twin: CompiledModel
    rows: int  # of each specimen
    specimens: int
    low: Floats  # [O] a response outside these ends the test
    high: Floats


class Cases(NamedTuple):
    """K cases for each of B owners."""

    points: Floats  # [B, K, P] in standard coordinates; bias is measured from here
    twins: Floats  # [B, K, M'] the twin's parameters; M' is 0 without a twin
    targets: Floats  # [B, K, Q, P + 1] slopes of the quantities of interest, then their error at the point
    scatter: Floats  # [B, K, D, P] a specimen's independent deviations, in standard coordinates
    parameters: Floats  # [B, K, M] at the point
    d_parameters: Floats  # [B, K, P, M]


class Nodes(NamedTuple):
    owners: Ints  # [n]
    states: Floats  # [n, K, S]
    d_states: Floats  # [n, K, P, S]
    twin_states: Floats  # [n, K, S']
    carries: Floats  # [n, K, O, P + 2] of correlated noise; O is 0 if it is plain
    batch: Floats  # [n, K, P, P + 1] the prior, and all readings but those in `specimen`
    specimen: Floats  # [n, K, P, P + 1] the readings of the present specimen; no rows unless specimens scatter
    offsets: Floats  # [n, K, O] added to the present specimen's response where limits are judged
    latest: Floats  # [n, K, O] that sum in the last row; NaN for an output that is not measured
    tallies: Floats  # [n, K, 3]


class ExpectedFit(NamedTuple):
    information: Floats  # [n, K] in nats
    errors: Floats  # [n, K, Q, P + 1] times its own transpose, the mean squared error of the quantities
    cost: Floats  # [n, K] -2 log posterior at the fit; infinite if the model failed
    misfit: Floats  # [n, K] the part of that which is the readings' chi-square


class Lookahead(NamedTuple):
    course: Course
    cases: Cases
    nodes: Nodes

    def expected_fits(self, count: int) -> ExpectedFit:
        """To be filled."""
        shape = (count, self.cases.points.shape[1])
        return ExpectedFit(*(np.zeros((*shape, *tail)) for tail in ((), self.cases.targets.shape[2:], (), ())))

    def extend(
        self, parents: Ints, children: Ints, paths: Floats, rows: Ints, readings: Floats | None = None
    ) -> ExpectedFit:
        """Make `children` [n] by applying the first `rows` [n] of `paths` [n, T, I] to `parents`.

        A parent of -1 is the untested material. Rows that have real `readings` [n, T, O] passed no limit, and count
        only where those are not NaN.
        """
        result = self.expected_fits(len(children))
        readings = np.zeros((len(paths), 0, 0)) if readings is None else readings
        _extend(self, make_scratch(self, paths.shape[1]), parents, children, paths, rows, readings, result)
        return result


class Scratch(NamedTuple):
    work: Workspace  # of which `system` holds the whole belief after `solve_fit`
    responses: Floats  # [T, O]
    joint: Floats
    equations: Floats
    step: Floats  # [P] from the point to the fit
    factor: Floats  # [P, P]


def make_cases(prior: CompiledPrior, points: Floats, twins: Floats, targets: Floats, scatter: Floats) -> Cases:
    """From `points` [B, K, P], and the others with their first two axes as one."""
    shape, points = points.shape[:2], as_floats(points)
    parameters, d_parameters = np.zeros((*shape, len(prior.values))), np.zeros((*points.shape, len(prior.values)))
    _map_points(prior, points, parameters, d_parameters)
    others = (as_floats(part.reshape(*shape, *part.shape[1:])) for part in (twins, targets, scatter))
    return Cases(points, *others, parameters, d_parameters)  # type: ignore[call-arg]


def make_lookahead(course: Course, cases: Cases, count: int) -> Lookahead:
    """With `count` nodes. Until it has a parent, node n has the cases of owner n, unless all share one owner's."""
    owners, per_node, unknowns = cases.points.shape
    states, outputs = len(course.problem.model.initial_state), (len(course.low),)
    shapes = (
        (states,),
        (unknowns, states),
        (len(course.twin.initial_state),),
        (len(course.problem.colour), unknowns + 2),
    )
    systems = (unknowns, unknowns + 1), (unknowns if cases.scatter.shape[2] else 0, unknowns + 1)
    arrays = (np.zeros((count, per_node, *shape)) for shape in (*shapes, *systems, outputs, outputs, (3,)))
    return Lookahead(course, cases, Nodes(np.arange(count) % owners, *arrays))


def make_scratch(ahead: Lookahead, rows: int) -> Scratch:
    deviations, unknowns = ahead.cases.scatter.shape[2:]
    size = deviations + unknowns
    return Scratch(
        new_workspace(ahead.course.problem, unknowns, rows),
        np.zeros((rows, len(ahead.course.low))),
        np.zeros((size, size + 1)),
        np.zeros((size + 1, unknowns)),
        np.zeros(unknowns),
        np.zeros((unknowns, unknowns)),
    )


@inner_kernel
def _extend(
    ahead: Lookahead,
    scratch: Scratch,
    parents: Ints,
    children: Ints,
    paths: Floats,
    rows: Ints,
    readings: Floats,
    result: ExpectedFit,
) -> None:
    no_noise = scratch.step[:0]
    for leaf in range(len(children)):
        child = children[leaf]
        for case in range(ahead.cases.points.shape[1]):
            inherit(ahead, parents[leaf], child, case)
            take_in(ahead, scratch, child, case, paths[leaf, : rows[leaf]], readings[leaf], no_noise)
            write_fit(ahead, scratch, child, case, solve_fit(ahead, scratch, child, case), result, leaf)


@on_demand
@tiny_kernel
def inherit(ahead: Lookahead, parent: int, child: int, case: int) -> None:
    nodes = ahead.nodes
    if parent < 0:
        set_identity(nodes.batch[child, case], 1.0)
        set_identity(nodes.specimen[child, case], 0.0)
        for unknown, value in enumerate(ahead.cases.points[nodes.owners[child], case]):
            nodes.batch[child, case, unknown, -1] = -value
        nodes.tallies[child, case].fill(0.0)
        return
    nodes.owners[child] = nodes.owners[parent]
    copy_vector(nodes.states[parent, case], nodes.states[child, case])
    copy_matrix(nodes.d_states[parent, case], nodes.d_states[child, case])
    copy_vector(nodes.twin_states[parent, case], nodes.twin_states[child, case])
    copy_matrix(nodes.carries[parent, case], nodes.carries[child, case])
    copy_matrix(nodes.batch[parent, case], nodes.batch[child, case])
    copy_matrix(nodes.specimen[parent, case], nodes.specimen[child, case])
    copy_vector(nodes.offsets[parent, case], nodes.offsets[child, case])
    copy_vector(nodes.latest[parent, case], nodes.latest[child, case])
    copy_vector(nodes.tallies[parent, case], nodes.tallies[child, case])


@on_demand
@inner_kernel
def take_in(
    ahead: Lookahead, scratch: Scratch, node: int, case: int, inputs: Floats, readings: Floats, noise: Floats
) -> None:
    """Take a case through `inputs` [T, I]. `readings` may have no rows, and any `noise` stands for the residuals."""
    (course, cases, nodes), work, owner = ahead, scratch.work, ahead.nodes.owners[node]
    problem, tally, first = course.problem, nodes.tallies[node, case], 0
    state, d_state, carry = nodes.states[node, case], nodes.d_states[node, case], nodes.carries[node, case]
    batch, specimen, offsets = nodes.batch[node, case], nodes.specimen[node, case], nodes.offsets[node, case]
    parameters, d_parameters = cases.parameters[owner, case], cases.d_parameters[owner, case]
    twin, twin_state = cases.twins[owner, case], nodes.twin_states[node, case]
    while first < len(inputs) and not tally[ENDED]:
        done, count = int(tally[_ROWS]), len(inputs) - first
        number = min(done // course.rows, course.specimens - 1)
        if number < course.specimens - 1:
            count = min(count, course.rows - done % course.rows)
        if done == number * course.rows:
            copy_vector(problem.model.initial_state, state)
            copy_vector(course.twin.initial_state, twin_state)
            set_identity(d_state, 0.0)
            set_identity(carry, 0.0)
            offsets.fill(0.0)
            if len(specimen):
                tally[_UNEXPLAINED] += _pool(
                    specimen, cases.scatter[owner, case], scratch.joint, scratch.equations, batch
                )
                set_identity(specimen, 0.0)
        some, outputs, d_outputs = inputs[first : first + count], work.outputs[:count], work.d_outputs[:count]
        response, kept = scratch.responses[:count] if len(twin) or len(readings) else outputs, count
        if len(twin) and advance_plainly(course.twin, twin, twin_state, some, response):
            tally[ENDED] = PASSED
        elif advance(problem.model, parameters, state, some, outputs, d_parameters, d_state, d_outputs):
            tally[ENDED] = FAILED
        else:
            if len(readings):
                _copy_where_read(outputs, readings[first:], response)
            else:
                kept = rows_within(course.low, course.high, response, offsets)
            for channel, weight in enumerate(problem.weights):
                latest = response[-1, channel] + offsets[channel]
                nodes.latest[node, case, channel] = latest if weight > 0.0 else math.nan
            taken = form_equations(problem, response[:kept], outputs, d_outputs, work.columns, carry)[0]
            residuals = work.columns[len(batch)]
            copy_vector(noise[:taken], residuals)
            absorb(specimen if len(specimen) else batch, work.columns, taken)
            tally[_UNEXPLAINED] += _dot(residuals, residuals, taken)
            tally[_ROWS], tally[ENDED], first = done + count, PASSED * (kept < count), first + count


@on_demand
@inner_kernel
def solve_fit(ahead: Lookahead, scratch: Scratch, node: int, case: int) -> float:
    """Fill the scratch's `system` and `step`, and return -2 log posterior at the fit."""
    nodes, system = ahead.nodes, scratch.work.system
    copy_matrix(nodes.batch[node, case], system)
    cost = nodes.tallies[node, case, _UNEXPLAINED]
    if nodes.specimen.shape[2]:
        scatter = ahead.cases.scatter[nodes.owners[node], case]
        cost += _pool(nodes.specimen[node, case], scatter, scratch.joint, scratch.equations, system)
    solve_system(system, scratch.step)
    return cost


@on_demand
@tiny_kernel
def write_fit(
    ahead: Lookahead, scratch: Scratch, node: int, case: int, cost: float, result: ExpectedFit, leaf: int
) -> None:
    """After `solve_fit`, which gave the `cost`."""
    owner, step, factor, size = ahead.nodes.owners[node], scratch.step, scratch.factor, len(scratch.step)
    point, targets, errors = (
        ahead.cases.points[owner, case],
        ahead.cases.targets[owner, case],
        result.errors[leaf, case],
    )
    result.information[leaf, case] = log_determinant(scratch.work.system)
    result.cost[leaf, case] = math.inf if ahead.nodes.tallies[node, case, ENDED] == FAILED else cost
    result.misfit[leaf, case] = cost - _dot(point, point, size) - 2.0 * _dot(point, step, size) - _dot(step, step, size)
    if len(targets):
        invert_upper(scratch.work.system, factor)
    for row in range(len(targets)):
        for inner in range(size):
            for column in range(inner, size):
                errors[row, column] += targets[row, inner] * factor[inner, column]
        errors[row, size] = targets[row, size] + (_dot(targets[row], step, size) if ahead.cases.twins.shape[2] else 0.0)


@tiny_kernel
def rows_within(low: Floats, high: Floats, response: Floats, offsets: Floats) -> int:
    """How many rows of `response` [T, O], with `offsets` [O] added, come before the first that passes a limit."""
    for row in range(len(response)):
        for channel in range(len(low)):
            value = response[row, channel] + offsets[channel]
            if value < low[channel] or value > high[channel]:
                return row
    return len(response)


@on_demand
@inner_kernel
def _pool(specimen: Floats, scatter: Floats, joint: Floats, equations: Floats, batch: Floats) -> float:
    """Add to `batch` what a specimen tells of it, once its own deviations are integrated out.

    Returns the squared residual that this leaves unexplained.
    """
    deviations, unknowns = scatter.shape
    set_identity(joint, 1.0)
    for row in range(unknowns):
        for column in range(unknowns + 1):
            joint[deviations + row, deviations + column] = batch[row, column]
            equations[deviations + column, row] = specimen[row, column]
        for deviation in range(deviations):
            equations[deviation, row] = _dot(specimen[row], scatter[deviation], unknowns)
    absorb(joint, equations, unknowns)
    for row in range(unknowns):
        for column in range(unknowns + 1):
            batch[row, column] = joint[deviations + row, deviations + column]
    return _dot(equations[-1], equations[-1], unknowns)


@inner_kernel
def _map_points(prior: CompiledPrior, points: Floats, parameters: Floats, d_parameters: Floats) -> None:
    for owner in range(len(points)):
        for case in range(points.shape[1]):
            map_to_parameters(prior, points[owner, case], parameters[owner, case], d_parameters[owner, case])


@tiny_kernel
def _copy_where_read(outputs: Floats, readings: Floats, response: Floats) -> None:
    for row in range(len(outputs)):
        for channel in range(outputs.shape[1]):
            response[row, channel] = math.nan if math.isnan(readings[row, channel]) else outputs[row, channel]


@inner_kernel
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += left[index] * right[index]
    return total
