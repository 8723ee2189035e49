"""Damped Gauss-Newton steps to the nearest minimum of a cost.

`descend` finds a posterior's mode inside a kernel. `levenberg_marquardt` takes any cost from Python, within bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from doe_rl.inference.algebra import absorb, copy_matrix, copy_vector, set_identity, solve_system
from doe_rl.inference.problem import Problem, Workspace, linearise_history
from doe_rl.models.elimination import factorise, substitute
from doe_rl.support.arrays import Flags, Floats
from doe_rl.support.compiling import kernel, tiny_kernel

Expansion = tuple[float, Floats, Any]  # the cost, half its negative gradient, and half its curvature, dense or sparse

ITERATIONS, _KERNEL_ITERATIONS = 300, 60
CONVERGED = 1e-3  # squared length of the remaining step, in posterior standard deviations
TOLERANCE = 1e-8  # of the cost: a smaller predicted gain ends the search
_PATIENCE, _CRAWL = 15, 2e-5  # iterations, and the share of the cost that they must gain along a flat valley
_FIRST_REACH = 2.0  # prior standard deviations


def levenberg_marquardt(
    expansion: Callable[[Floats], Expansion],
    point: Floats,
    low: Floats | float = -math.inf,
    high: Floats | float = math.inf,
    movable: Flags | bool = True,
    *,
    floor: float = 0.0,
    scale: Callable[[float], float] = abs,
) -> tuple[Floats, float, bool]:
    """The minimum, its cost, and whether the search converged. Nielsen's damping, projected onto the bounds.

    The damping is the same in every direction, so a combination that the data do not see stays where it started.
    A gain below `floor`, or negligible against the `scale` of the cost, is not sought.
    """
    cost, pull, curvature = expansion(point)
    if cost == math.inf:
        return point, cost, True
    least = 1e-14 * curvature.trace() + 1e-200
    damping, growth, reach = 1e-5 * curvature.trace() + least, 2.0, _FIRST_REACH
    earlier = math.inf
    for iteration in range(ITERATIONS):
        if iteration % _PATIENCE == 0:
            if earlier - cost <= _CRAWL * scale(cost) + floor:
                return point, cost, True
            earlier = cost
        free = np.where(pull > 0.0, point < high, point > low) & movable
        right = pull * free
        step = _solve(curvature, free, damping, right)
        if step @ right <= TOLERANCE * scale(cost) + floor:
            # A small gain may only mean heavy damping. If no lighter step has just failed, try one.
            if growth > 2.0 or _solve(curvature, free, least, right) @ right <= TOLERANCE * scale(cost) + floor:
                return point, cost, True
            damping = max(1e-3 * damping, least)
            step = _solve(curvature, free, damping, right)
        length = float(np.abs(step).max())
        trial = np.minimum(np.maximum(point + step * min(1.0, reach / length), low), high)
        step = trial - point
        trial_cost, trial_pull, trial_curvature = expansion(trial)
        along = float(step @ (curvature @ step))
        if trial_cost < cost:
            success = (cost - trial_cost) / max(2.0 * float(step @ pull) - along, 1e-300)
            point, cost, pull, curvature = trial, trial_cost, trial_pull, trial_curvature
            least = 1e-14 * curvature.trace() + 1e-200
            damping, growth = max(damping * max(0.1, 1.0 - (2.0 * min(success, 1.0) - 1.0) ** 3), least), 2.0
            reach *= 2.0 if length > reach and success > 0.5 else 1.0
        else:
            # At least the damping that shortens this step noticeably.
            damping, growth = max(damping * growth, 0.1 * along / (step @ step + 1e-300)), 2.0 * growth
    return point, cost, False


def _solve(curvature: Any, free: Flags, damping: float, right: Floats) -> Floats:
    if isinstance(curvature, np.ndarray):
        step = right.copy()
        _solve_dense(curvature.copy(), free, damping, step)
        return step
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    # Eliminating from the last unknown, a specimen's own before the shared, fills nothing in.
    order, step = np.flatnonzero(free)[::-1], np.zeros(len(free))
    if len(order):
        system = curvature[order][:, order] + damping * sparse.identity(len(order))
        step[order] = spsolve(system, right[order], permc_spec="NATURAL")
    return step


@tiny_kernel
def _solve_dense(system: Floats, free: Flags, damping: float, right: Floats) -> None:
    """In place. NumPy takes longer to check its arguments."""
    for row in range(len(free)):
        for column in range(len(free)):
            system[row, column] *= free[row] and free[column]
        system[row, row] += damping
    factorise(system, len(free), None)
    substitute(system, len(free), None, right)


@kernel
def descend(
    problem: Problem, work: Workspace, inputs: Floats, readings: Floats, point: Floats, system: Floats, share: float
) -> float:
    """Move `point` to a local mode by Levenberg-Marquardt; leave its system in `system`, and return its cost."""
    size = len(point)
    trial, damped, penalty = point.copy(), np.zeros((size, size + 1)), np.zeros((size + 1, size))
    cost, damping = math.inf, 0.0
    for _ in range(_KERNEL_ITERATIONS):
        trial_cost = linearise_history(problem, work, trial, inputs, readings)
        if trial_cost < cost:
            cost, damping = trial_cost, damping / 4.0
            copy_vector(trial, point)
            copy_matrix(work.system, system)
        elif cost == math.inf:
            break
        else:
            damping = max(4.0 * damping, 1.0)

        copy_matrix(system, damped)
        set_identity(penalty, damping)
        absorb(damped, penalty, size)
        solve_system(damped, trial)
        gain, length = 0.0, 0.0
        for index in range(size):
            gain += damped[index, size] * damped[index, size]
            length = max(length, abs(trial[index]))
        # The `share` stops a hopeless fit from polishing digits that mean nothing.
        if gain < CONVERGED + share * abs(cost):
            break
        for index in range(size):
            trial[index] = point[index] + trial[index] * min(1.0, _FIRST_REACH / length)
    return cost
