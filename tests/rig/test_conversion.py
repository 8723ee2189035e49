import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doe_rl import load_experiment
from doe_rl.rig.setup import load_setup


def test_a_tube_gives_the_thin_wall_shear_stress_and_the_tensor_strain():
    setup = load_setup("tension-torsion", load_experiment("tension-torsion"))
    inputs, readings = setup.to_model({"e11": 0.05, "e12": 1.0, "s11": 6.597, "s12": 100.0})
    named = dict(zip(setup.experiment.output_names, readings, strict=True))
    np.testing.assert_allclose(inputs, [0.002, 0.5 * math.radians(1.0) * 10.5 / 25])
    assert (named["s11"], named["s12"]) == pytest.approx((100.0, 100e3 / (2 * math.pi * 10.5**2 * 1.0)), rel=1e-3)


@given(st.floats(-0.4, 0.4), st.floats(-50, 50))
def test_true_stress_and_strain_keep_the_volume(extension, force):
    setup = load_setup("tensile", load_experiment("steel-cyclic"))
    inputs, readings = setup.to_model({"strain": extension, "stress": force})
    stretch = (12.5 + extension) / 12.5
    assert (inputs[0], readings[0]) == pytest.approx((math.log(stretch), 1e3 * force / (50.27 / stretch)))
    assert setup.to_rig(inputs, readings) == pytest.approx({"strain": extension, "stress": force})
