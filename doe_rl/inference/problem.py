"""A model, its prior and its noise, linearised: the step that trackers, search and scoring share."""

import math
from typing import NamedTuple

import numpy as np

from doe_rl.inference.algebra import absorb, copy_matrix, copy_vector, set_identity
from doe_rl.inference.families import BERNOULLI, NORMAL, scoring_terms, standardised
from doe_rl.inference.likelihood import Likelihood, as_likelihood
from doe_rl.inference.prior import CompiledPrior, Prior, map_to_parameters
from doe_rl.models.engine import CompiledModel, advance
from doe_rl.support.arrays import Floats, Ints, as_floats
from doe_rl.support.compiling import inner_kernel, kernel, on_demand, tiny_kernel


class Problem(NamedTuple):
    model: CompiledModel
    prior: CompiledPrior
    weights: Floats  # [O] one over the noise's standard deviation; 0 for an output that is not measured
    colour: Floats  # [O, 6] the rest of the `Likelihood`, as `make_problem` packs it; no rows if it is plain


class Workspace(NamedTuple):
    """Scratch arrays, made once per kernel call."""

    parameters: Floats  # [M]
    d_parameters: Floats  # [D, M]
    state: Floats  # [S]
    d_state: Floats  # [D, S]
    outputs: Floats  # [T, O]
    d_outputs: Floats  # [T, D, O]
    columns: Floats  # [D + 1, T O] whitened sensitivities, then residuals
    system: Floats  # [D, D + 1]
    carry: Floats  # [O, D + 2] see `form_equations`


def make_problem(prior: Prior, noise: Likelihood | Floats) -> Problem:
    noise = as_likelihood(noise)
    colour = [
        [noise.proportional[output], noise.correlation[output], *noise.family, noise.size_outputs.get(output, -1)]
        for output in range(0 if noise.is_plain else len(noise.sd))
    ]
    return Problem(prior.model.compiled, prior.compiled, 1.0 / noise.sd, as_floats(colour).reshape(-1, 6))


def information_of(problem: Problem, materials: Floats, inputs: Floats) -> Floats:
    """The information [K] in nats that a test with `inputs` [T, I] holds about each of `materials` [K, P].

    It is NaN for a material at which the model fails.
    """
    return log_determinants(linearised_roots(problem, materials, inputs, np.array([len(inputs)])))[:, 0]


def log_determinants(roots: Floats) -> Floats:
    return np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def new_workspace(problem: Problem, directions: int, rows: int) -> Workspace:
    parameters, states, outputs = len(problem.prior.values), len(problem.model.initial_state), len(problem.weights)
    return Workspace(
        np.zeros(parameters),
        np.zeros((directions, parameters)),
        np.zeros(states),
        np.zeros((directions, states)),
        np.zeros((rows, outputs)),
        np.zeros((rows, directions, outputs)),
        np.zeros((directions + 1, rows * outputs)),
        np.zeros((directions, directions + 1)),
        np.zeros((outputs, directions + 2)),
    )


make_workspace = kernel(new_workspace)  # one that Python makes is quicker to compile for, and to hand on


@tiny_kernel
def _form_plain(weights: Floats, readings: Floats, outputs: Floats, d_outputs: Floats, columns: Floats) -> int:
    directions, count = d_outputs.shape[1], 0
    for row in range(len(readings)):
        for channel in range(len(weights)):
            if weights[channel] > 0.0 and not math.isnan(readings[row, channel]):
                for direction in range(directions):
                    columns[direction, count] = weights[channel] * d_outputs[row, direction, channel]
                columns[directions, count] = weights[channel] * (readings[row, channel] - outputs[row, channel])
                count += 1
    return count


@inner_kernel
def form_equations(
    problem: Problem, readings: Floats, outputs: Floats, d_outputs: Floats, columns: Floats, carry: Floats
) -> tuple[int, float]:
    """Turn readings into equations for `absorb`. Returns their count, and -2 log likelihood up to a constant.

    `readings` is [T, O], or [T, 2 O] with the lows and then the highs. A reading gives one equation, and a second if
    the model gives its noise's size. With the outputs for readings, the equations hold the expected information.
    `carry` [O, D + 2] takes correlated noise from one block of rows to the next, and is zero before the first.
    """
    if len(problem.colour) or readings.shape[1] > len(problem.weights):
        return _form_any(problem.weights, problem.colour, readings, outputs, d_outputs, columns, carry)
    count = _form_plain(problem.weights, readings, outputs, d_outputs, columns)
    return count, _sum_of_squares(columns[d_outputs.shape[1]], count)


@on_demand
@tiny_kernel
def _form_any(
    weights: Floats,
    colour: Floats,
    readings: Floats,
    outputs: Floats,
    d_outputs: Floats,
    columns: Floats,
    carry: Floats,
) -> tuple[int, float]:
    """Proportional noise is charged for its size against that at the reading, but its size does not steer a step."""
    last, highs, count, cost = d_outputs.shape[1], readings.shape[1] - len(weights), 0, 0.0
    for row in range(len(readings)):
        for channel in range(len(weights)):
            share, memory, shape, logarithmic, freedom, source, link = 0.0, 0.0, NORMAL, False, 0.0, -1, 0.0
            if len(colour):
                entry = colour[channel]
                share, memory, shape, logarithmic = entry[0] * weights[channel], entry[1], int(entry[2]), entry[3] > 0.0
                freedom, source, link = entry[4], int(entry[5]), carry[channel, last + 1]
                carry[channel, last + 1] = link * memory  # the correlation with the equation in the rest of this row
            low, high, median = readings[row, channel], readings[row, highs + channel], outputs[row, channel]
            if weights[channel] == 0.0 or math.isnan(low):
                continue
            exact, scale = low == high, weights[channel]
            if source >= 0:
                scale /= outputs[row, source]
                cost -= 2.0 * math.log(scale) if exact else 0.0
            elif share > 0.0:
                growth = 1.0 + (share * median) ** 2
                scale /= math.sqrt(growth)
                cost += math.log(growth / (1.0 + (share * low) ** 2)) if exact else 0.0
            if not 0.0 < scale < math.inf or (logarithmic and not median > 0.0):
                return count, math.inf
            for index in range(last):
                columns[index, count] = (scale / median if logarithmic else scale) * d_outputs[row, index, channel]
            z = standardised(logarithmic, low, median, 1.0 / scale)
            columns[last, count], surprise = z, 1.0
            top = z if exact else standardised(logarithmic, high, median, 1.0 / scale)
            if memory > 0.0:  # take out what the last exact reading foretells
                surprise = 1.0 / math.sqrt(1.0 - link * link)
                top = surprise * (top - link * carry[channel, last])
                for index in range(last + 1):
                    value = columns[index, count]
                    columns[index, count] = surprise * (value - link * carry[channel, index])
                    carry[channel, index] = value if exact else carry[channel, index]
                carry[channel, last + 1] = memory if exact else link * memory
                z = columns[last, count]
                top = z if exact else top
            if shape == BERNOULLI:
                z, top = low, median
            elif exact and shape == NORMAL and source < 0:
                count, cost = count + 1, cost + z * z
                continue
            deviance, lever, first, pull, second, size_pull = scoring_terms(shape, freedom, z, top)
            for index in range(last):
                size_slope = d_outputs[row, index, source] / outputs[row, source] if source >= 0 else 0.0
                columns[index, count] = first * (columns[index, count] + lever * size_slope)
                if source >= 0:
                    columns[index, count + 1] = second * size_slope
            columns[last, count], count, cost = pull, count + 1, cost + deviance
            if source >= 0:
                columns[last, count], count = size_pull, count + 1
    return count, cost


@inner_kernel
def linearise(problem: Problem, work: Workspace, inputs: Floats, readings: Floats) -> tuple[float, float]:
    """Advance the workspace's state through `inputs`, and absorb `readings` into its system.

    Returns -2 log likelihood, and the squared whitened residual that no linear change explains; both are infinite
    if the model fails.
    """
    outputs, d_outputs, columns = work.outputs[: len(inputs)], work.d_outputs[: len(inputs)], work.columns
    if advance(problem.model, work.parameters, work.state, inputs, outputs, work.d_parameters, work.d_state, d_outputs):
        return math.inf, math.inf
    count, misfit = form_equations(problem, readings, outputs, d_outputs, columns, work.carry)
    absorb(work.system, columns, count)
    unexplained = _sum_of_squares(columns[-1], count)
    return (misfit, unexplained) if math.isfinite(unexplained) else (math.inf, math.inf)


@tiny_kernel
def begin_history(problem: Problem, work: Workspace, standard: Floats) -> None:
    """Put a fresh specimen of the material `standard` into the workspace, with the prior as its system."""
    map_to_parameters(problem.prior, standard, work.parameters, work.d_parameters)
    copy_vector(problem.model.initial_state, work.state)
    set_identity(work.d_state, 0.0)
    set_identity(work.carry, 0.0)
    set_identity(work.system, 1.0)
    for unknown in range(len(standard)):
        work.system[unknown, len(standard)] = -standard[unknown]


@inner_kernel
def linearise_history(problem: Problem, work: Workspace, standard: Floats, inputs: Floats, readings: Floats) -> float:
    """Leave the posterior's Gauss-Newton system at `standard` in the workspace; return -2 log density."""
    begin_history(problem, work, standard)
    return linearise(problem, work, inputs, readings)[0] + _sum_of_squares(standard, len(standard))


@kernel
def linearised_roots(problem: Problem, materials: Floats, inputs: Floats, ends: Ints) -> Floats:
    """Roots [K, n, P, P] of the posterior precision after `ends` [n] rows of `inputs`, at each of `materials` [K, P].

    The logarithm of a root's determinant is the information in nats.
    """
    count, unknowns = materials.shape
    work, roots = make_workspace(problem, unknowns, len(inputs)), np.zeros((count, len(ends), unknowns, unknowns))
    readings = work.outputs  # which gives the expected information
    for material in range(count):
        # One call serves all the ends, since a model of whole histories starts anew in each.
        whole = linearise_history(problem, work, materials[material], inputs, readings) < math.inf
        if whole and len(ends) == 1 and ends[0] == len(inputs):
            copy_matrix(work.system, roots[material, 0])
            continue
        begin_history(problem, work, materials[material])
        first = 0
        for index, end in enumerate(ends):
            if whole:
                outputs, d_outputs = work.outputs[first:end], work.d_outputs[first:end]
                taken = form_equations(problem, readings[first:end], outputs, d_outputs, work.columns, work.carry)[0]
                absorb(work.system, work.columns, taken)
            elif linearise(problem, work, inputs[first:end], readings[: end - first])[0] == math.inf:
                set_identity(work.system, math.nan)
            copy_matrix(work.system, roots[material, index])
            first = end
    return roots


def equations_at(problem: Problem, standard: Floats, inputs: Floats, readings: Floats) -> tuple[Floats, int, float]:
    """The whitened sensitivities and residuals [P + 1, T O] of a history, how many count, and -2 log density.

    The equations follow the readings that exist, row by row. The cost is infinite if the model fails.
    """
    work = new_workspace(problem, len(standard), len(inputs))
    return work.columns, *_equations_at(problem, work, standard, inputs, readings)


@inner_kernel
def _equations_at(
    problem: Problem, work: Workspace, standard: Floats, inputs: Floats, readings: Floats
) -> tuple[int, float]:
    outputs, d_outputs = work.outputs, work.d_outputs
    begin_history(problem, work, standard)
    if advance(problem.model, work.parameters, work.state, inputs, outputs, work.d_parameters, work.d_state, d_outputs):
        return 0, math.inf
    count, cost = form_equations(problem, readings, outputs, d_outputs, work.columns, work.carry)
    return count, cost + _sum_of_squares(standard, len(standard))


@inner_kernel
def _sum_of_squares(values: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += values[index] * values[index]
    return total
