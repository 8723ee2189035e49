"""An engine for the tests' closed-form models."""

import numpy as np

from doe_rl.models.engine import NOT_FINITE, with_differences
from doe_rl.models.python_link import PythonLink


class PythonBlock(PythonLink):
    """A function `(parameters [M], state [S], inputs [T, I]) -> outputs [T, O]`, differentiated numerically."""

    def __init__(self, block):
        def link(parameters, state, inputs, outputs, *derivatives):
            outputs[:] = block(parameters.copy(), state, inputs.copy())
            return 0 if np.isfinite(outputs).all() else NOT_FINITE

        super().__init__(link)

    def chain(self):
        return with_differences(super().chain())
