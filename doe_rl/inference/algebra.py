"""Square-root linear algebra for tiny matrices.

A precision matrix is only ever held as its upper triangular root R, with precision R'R. It is then positive definite
by construction, and needs half the digits.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from doe_rl.support.arrays import Floats
from doe_rl.support.compiling import inner_kernel, kernel, on_demand, tiny_kernel


@on_demand
@inner_kernel
def absorb(system: Floats, columns: Floats, count: int) -> None:
    """Add `count` equations to a triangular least-squares system, by Householder reflections.

    `system` [P, K] is upper triangular, with any right-hand sides after column P. Equation j is `columns[:K, j]`.
    What the equations leave unexplained remains in `columns[P:K]`.
    """
    size, width = system.shape
    for pivot in range(size):
        tail = 0.0
        for j in range(count):
            tail += columns[pivot, j] * columns[pivot, j]
        if tail < 1e-200:
            continue
        system[pivot, pivot], head, scale = _reflection(system[pivot, pivot], tail)
        for other in range(pivot + 1, width):
            product = head * system[pivot, other]
            for j in range(count):
                product += columns[pivot, j] * columns[other, j]
            product *= scale
            system[pivot, other] += product * head
            for j in range(count):
                columns[other, j] += product * columns[pivot, j]


@tiny_kernel
def absorb_six(system: Floats, columns: Floats) -> None:
    """`absorb` for one reading of a 3D solid, unrolled: over so few equations, the loops cost more than the sums."""
    size, width = system.shape
    for pivot in range(size):
        x = columns[pivot]
        a, b, c, d, e, f = x[0], x[1], x[2], x[3], x[4], x[5]
        tail = a * a + b * b + c * c + d * d + e * e + f * f
        if tail < 1e-200:
            continue
        system[pivot, pivot], head, scale = _reflection(system[pivot, pivot], tail)
        for other in range(np.uint64(pivot + 1), np.uint64(width)):  # unsigned, so never taken from the end
            y, top = columns[other], system[pivot, other]
            g, h, i, j, k, m = y[0], y[1], y[2], y[3], y[4], y[5]
            s = scale * (head * top + (a * g + b * h + c * i + d * j + e * k + f * m))
            system[pivot, other] = top + s * head
            y[0], y[1], y[2], y[3], y[4], y[5] = g + s * a, h + s * b, i + s * c, j + s * d, k + s * e, m + s * f


@inner_kernel
def _reflection(old: float, tail: float) -> tuple[float, float, float]:
    """The new diagonal entry, the old minus the new without cancellation, and the reflection's scale."""
    new = math.sqrt(old * old + tail)
    return new, -tail / (old + new), -(old + new) / (new * tail)


@tiny_kernel
def solve_system(system: Floats, solution: Floats) -> None:
    """Back-substitute `system` [P, P + 1]."""
    size = len(system)
    for row in range(size - 1, -1, -1):
        total = system[row, size]
        for column in range(row + 1, size):
            total -= system[row, column] * solution[column]
        solution[row] = total * (1.0 / system[row, row])  # the division need not wait for the sum


@tiny_kernel
def invert_upper(upper: Floats, inverse: Floats) -> None:
    """Invert the leading block of `upper` that has the shape of `inverse`."""
    size = len(inverse)
    for row in range(size - 1, -1, -1):
        reciprocal = 1.0 / upper[row, row]
        for column in range(size):
            total = 1.0 if column == row else 0.0
            for k in range(row + 1, column + 1):
                total -= upper[row, k] * inverse[k, column]
            inverse[row, column] = total * reciprocal


@tiny_kernel
def write_variances(root: Floats, spare: Floats, variances: Floats) -> None:
    """The marginal `variances` [P] of a precision's `root`. `spare` [P, at least P] is overwritten."""
    invert_upper(root, spare)
    for row in range(len(root)):
        variances[row] = 0.0
        for column in range(row, len(root)):
            variances[row] += spare[row, column] * spare[row, column]


@kernel
def precision_root(upper: Floats, root: Floats) -> None:
    """The precision's `root` [P, P] for the covariance U'U, where U is the leading block of `upper`."""
    inverse = np.zeros(root.shape)
    invert_upper(upper, inverse)
    set_identity(root, 0.0)
    absorb(root, inverse, len(root))


@tiny_kernel
def log_determinant(upper: Floats) -> float:
    total = 0.0
    for index in range(len(upper)):
        total += math.log(upper[index, index])
    return total


@tiny_kernel
def set_identity(matrix: Floats, scale: float) -> None:
    if not _clear_block(matrix):
        for row in range(matrix.shape[0]):
            for column in range(matrix.shape[1]):
                matrix[row, column] = 0.0
    for index in range(min(matrix.shape[0], matrix.shape[1]) if scale != 0.0 else 0):
        matrix[index, index] = scale


@tiny_kernel
def copy_vector(source: Floats, target: Floats) -> None:
    """Slice assignment compiles and runs several times slower than this."""
    for index in range(len(source)):
        target[index] = source[index]


@tiny_kernel
def copy_matrix(source: Floats, target: Floats) -> None:
    """Copy the columns that both have, and clear the target's others."""
    if source.shape == target.shape and _copy_block(source, target):
        return
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column] if column < source.shape[1] else 0.0


@intrinsic
def _clear(typing_context: Any, array: Any) -> Any:
    """Zero an array at one stroke, and say whether its layout allowed that."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.layout != "C":
            return cgutils.false_bit
        block = context.make_array(array)(context, builder, values[0])
        cgutils.memset(builder, block.data, builder.mul(block.nitems, block.itemsize), 0)
        return cgutils.true_bit

    return types.boolean(array), generate


@intrinsic
def _copy(typing_context: Any, source: Any, target: Any) -> Any:
    """Copy an array into one of its size at one stroke, and say whether their layouts allowed that."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if (source.layout, target.layout, source.dtype) != ("C", "C", target.dtype):
            return cgutils.false_bit
        read = context.make_array(source)(context, builder, values[0])
        written = context.make_array(target)(context, builder, values[1])
        cgutils.raw_memmove(builder, written.data, read.data, read.nitems, read.itemsize)
        return cgutils.true_bit

    return types.boolean(source, target), generate


_clear_block: Any = _clear
_copy_block: Any = _copy
