"""Square-root linear algebra for tiny matrices.

A precision matrix is only ever held as its upper triangular root R, with precision R'R. It is then positive definite
by construction, and needs half the digits.
"""

import math

import numpy as np

from doe_rl.support.arrays import Floats
from doe_rl.support.compiling import inner_kernel, kernel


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
        diagonal = math.sqrt(system[pivot, pivot] ** 2 + tail)
        head = -tail / (system[pivot, pivot] + diagonal)  # old minus new diagonal, without cancellation
        scale = 1.0 / (diagonal * head)
        for other in range(pivot + 1, width):
            product = head * system[pivot, other]
            for j in range(count):
                product += columns[pivot, j] * columns[other, j]
            product *= scale
            system[pivot, other] += product * head
            for j in range(count):
                columns[other, j] += product * columns[pivot, j]
        system[pivot, pivot] = diagonal


@inner_kernel
def solve_system(system: Floats, solution: Floats) -> None:
    """Back-substitute `system` [P, P + 1]."""
    size = len(system)
    for row in range(size - 1, -1, -1):
        total = system[row, size]
        for column in range(row + 1, size):
            total -= system[row, column] * solution[column]
        solution[row] = total / system[row, row]


@inner_kernel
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


@kernel
def marginal_variances(root: Floats) -> Floats:
    factor, variances = np.zeros(root.shape), np.zeros(len(root))
    invert_upper(root, factor)
    for row in range(len(root)):
        for column in range(row, len(root)):
            variances[row] += factor[row, column] ** 2
    return variances


@kernel
def precision_root(upper: Floats, root: Floats) -> None:
    """The precision's `root` [P, P] for the covariance U'U, where U is the leading block of `upper`."""
    inverse = np.zeros(root.shape)
    invert_upper(upper, inverse)
    set_identity(root, 0.0)
    absorb(root, inverse, len(root))


@inner_kernel
def log_determinant(upper: Floats) -> float:
    total = 0.0
    for index in range(len(upper)):
        total += math.log(upper[index, index])
    return total


@inner_kernel
def set_identity(matrix: Floats, scale: float) -> None:
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            matrix[row, column] = scale if row == column else 0.0


@inner_kernel
def copy_vector(source: Floats, target: Floats) -> None:
    """Slice assignment compiles and runs several times slower than this."""
    for index in range(len(source)):
        target[index] = source[index]


@inner_kernel
def copy_matrix(source: Floats, target: Floats) -> None:
    """Copy the columns that both have, and clear the target's others."""
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column] if column < source.shape[1] else 0.0
