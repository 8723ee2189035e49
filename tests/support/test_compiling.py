"""Kernels mean what their Python means, though we write some of their code in Numba's place."""

import math

import numpy as np
import pytest

from doe_rl.support import compiling
from doe_rl.support.compiling import inner_kernel, on_demand

pytestmark = pytest.mark.skipif(not compiling._LEAN, reason="this version of Numba compiles in its own way")


@inner_kernel
def shortcuts(table, results):
    for row in range(len(table) - 1, -1, -2):
        results[0] += table[row][-1, row] ** 2
    for row in range(2, 2):
        results[0] += row
    results[-1], results[1] = max(math.nan, 1.0), min(1, math.nan)
    results[2] = int(-table[1, -1][3] / 5) + table[-1].size


@on_demand
@inner_kernel
def halve(value: float) -> tuple[float, bool]:
    return value / 2, True


@inner_kernel
def halve_if_positive(value):
    return halve(value)[0] if value > 0.0 else value


def test_indices_ranges_and_builtins_follow_python():
    table, (found, expected) = np.arange(24.0).reshape(3, 2, 4), np.zeros((2, 4))
    shortcuts(table, found)
    shortcuts.py_func(table, expected)
    np.testing.assert_array_equal(found, expected)


def test_a_kernel_on_demand_is_compiled_when_reached_and_an_interrupt_of_that_gets_out(monkeypatch):
    def interrupt(signature):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(halve.for_kernels, "compile", interrupt)
        assert halve_if_positive(-1.0) == -1.0
        with pytest.raises(KeyboardInterrupt):
            halve_if_positive(1.0)
    assert halve_if_positive(1.0) == 0.5
