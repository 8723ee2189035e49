"""A half body and a cohesive crack, joined into a model."""

import functools
from typing import Annotated

import numpy as np
from pydantic import Field

from doe_rl.models.base import Channel, Model, Parameter
from doe_rl.models.engine import CompiledStep
from doe_rl.models.fracture.body import HalfBody, condense
from doe_rl.models.fracture.crack import FAILURES, step
from doe_rl.support.arrays import Floats
from doe_rl.support.settings import Section

_PARAMETERS = (
    Parameter("E", "MPa"),
    Parameter("nu", high=0.5),
    Parameter("f_t", "MPa"),
    Parameter("G_f", "N/m"),
    Parameter("alpha_ft", high=1.0, note="the stress at the softening law's kink, over f_t"),
    Parameter("alpha_wc", high=1.0, note="the crack's width at the kink, over the width at which it is free of stress"),
)


class MeshOptions(Section):
    elements: Annotated[int, Field(ge=4, le=128)] = 20  # quadratic, along the ligament; the whole mesh scales with it


def fracture_model(name: str, body: HalfBody, elements: int) -> Model:
    return Model(
        name=name,
        parameters=_PARAMETERS,
        inputs=(Channel("opening", "mm"),),
        outputs=(Channel("force", "N"),),
        engine=CompiledStep(step),
        initial_state=np.zeros(2 * elements + 3),
        constants=_constants(body, elements),
        failures=FAILURES,
    )


@functools.lru_cache(maxsize=32)
def _constants(body: HalfBody, elements: int) -> Floats:
    """In a plane body loaded by forces, the stresses do not depend on nu, so two values of it are enough."""
    low, high = condense(body, elements, (0.1, 0.3))
    slope = (high - low) / 0.2
    return np.concatenate([low - 0.1 * slope, slope]).ravel()
