import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from neml import elasticity, hardening, models, ri_flow, surfaces, uniaxial
from python_block import PythonBlock

from doe_rl import ModelError, UserError
from doe_rl.models.catalogue import build_model
from doe_rl.models.engine import CompiledStep

HILL = {"E": 1.5, "nu": 0.3, "nu_perp": 0.2, "B": 0.5, "Y0": 0.1, "H": 0.1}
STEEL = {"E": 2e5, "sigma_y": 300, "Q": 100, "b": 10, "C1": 2e4, "gamma1": 150, "C2": 2e3, "gamma2": 10}
PATH = np.cumsum(np.random.default_rng(0).normal(0, 0.03, (40, 6)), axis=0)
CYCLES = 0.02 * np.sin(np.arange(1, 80) / 5)
CASES = {
    "elastic": ({}, {"K": 1.0, "G": 0.7}, PATH),
    "von_mises": ({}, {"K": 1.0, "G": 0.7, "Y0": 0.1, "H": 0.3}, PATH),
    "hill": ({}, HILL, PATH),
    "chaboche": ({"backstresses": 3}, STEEL | {"C3": 500, "gamma3": 0.01}, CYCLES),
}


def model(name, **options):
    return build_model({"name": name, **options})


def test_hill_follows_the_reference_path(shared):
    table = np.loadtxt(shared("reference/hill_path.csv"), delimiter=",", skiprows=1)
    np.testing.assert_allclose(model("hill").simulate(HILL, table[:, :6]), table[:, 6:], rtol=0, atol=1e-9)


def test_elasticity_is_hookes_law():
    trace = PATH[:, :3].sum(axis=1, keepdims=True) * [1, 1, 1, 0, 0, 0]
    expected = 1.0 * trace + 2 * 0.7 * (PATH - trace / 3)
    np.testing.assert_allclose(model("elastic").simulate({"K": 1.0, "G": 0.7}, PATH), expected, atol=1e-14)


def test_von_mises_and_isotropic_hill_agree_with_neml():
    elastic = elasticity.IsotropicLinearElasticModel(1.5, "youngs", 0.3, "poissons")
    rule = hardening.LinearIsotropicHardeningRule(np.sqrt(1.5) * 0.1, 1.5 * 0.1)
    peer = models.SmallStrainRateIndependentPlasticity(
        elastic, ri_flow.RateIndependentAssociativeFlow(surfaces.IsoJ2(), rule), rtol=1e-13, atol=1e-13
    )
    mandel = np.sqrt([1, 1, 1, 2, 2, 2])
    before, stress, store, expected = np.zeros(6), np.zeros(6), peer.init_store(), []
    for strain in PATH * mandel:
        stress, store, *_ = peer.update_sd(strain, before, 300.0, 300.0, 1.0, 0.0, stress, store, 0.0, 0.0)
        before = strain
        expected.append(stress / mandel)
    moduli = {"K": 1.5 / (3 * 0.4), "G": 1.5 / 2.6, "Y0": 0.1, "H": 0.1}
    np.testing.assert_allclose(model("von_mises").simulate(moduli, PATH), expected, atol=1e-9)
    np.testing.assert_allclose(model("hill").simulate(HILL | {"nu_perp": 0.3, "B": 1}, PATH), expected, atol=1e-9)


def test_chaboche_is_the_limit_of_nemls_backward_euler():
    recall = [hardening.ConstantGamma(150.0), hardening.ConstantGamma(10.0)]
    voce = hardening.VoceIsotropicHardeningRule(300.0, 100.0, 10.0)
    rule = hardening.Chaboche(voce, [2e4, 2e3], recall, [0.0, 0.0], [1.0, 1.0])
    elastic = elasticity.IsotropicLinearElasticModel(2e5, "youngs", 0.3, "poissons")
    flow = ri_flow.RateIndependentNonAssociativeHardening(surfaces.IsoKinJ2(), rule)
    peer = uniaxial.UniaxialModel(models.SmallStrainRateIndependentPlasticity(elastic, flow))
    errors = []
    for steps in (150, 300):
        strains = np.interp(np.linspace(0, 3, steps + 1), [0, 1, 3], [0, 0.01, -0.01])
        stress, store, stresses = 0.0, peer.init_store(), []
        for step in range(steps):
            stress, store, *_ = peer.update(*strains[[step + 1, step]], 300.0, 300.0, 1.0, 0.0, stress, store, 0.0, 0.0)
            stresses.append(stress)
        errors.append(np.abs(model("chaboche").simulate(STEEL, strains[1:])[:, 0] - stresses).max())
    assert errors[1] < 0.6
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_chaboche_does_not_depend_on_the_step_size():
    peaks = np.array([0, 0.02, -0.03, 0.01])
    dense = np.interp(np.arange(1, 301) / 100, np.arange(4), peaks)
    steel = model("chaboche")
    np.testing.assert_allclose(steel.simulate(STEEL, peaks[1:]), steel.simulate(STEEL, dense)[99::100], rtol=1e-10)


@pytest.mark.parametrize("name", CASES)
def test_sensitivities_match_central_differences(name):
    options, values, inputs = CASES[name]
    subject = model(name, **options)
    outputs, sensitivities = subject.differentiate(values, inputs)
    for column, (key, value) in enumerate(values.items()):
        up, down = (subject.simulate(values | {key: value * (1 + h)}, inputs) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(
            sensitivities[:, :, column] * value, (up - down) / 2e-5, atol=1e-6 * np.abs(outputs).max()
        )


def test_steps_without_derivatives_and_python_functions_get_them():
    steel = model("chaboche")
    exact = steel.differentiate(STEEL, CYCLES)[1] * list(STEEL.values())
    for engine in (CompiledStep(steel.engine.step, False), PythonBlock(lambda p, _, x: steel.simulate(p, x))):
        differenced = dataclasses.replace(steel, engine=engine).differentiate(STEEL, CYCLES)[1]
        np.testing.assert_allclose(differenced * list(STEEL.values()), exact, atol=1e-2)


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


@given(st.floats(-0.6, 0.6), st.floats(-0.9, 0.27), *[magnitudes(-4, 4)] * 4, st.integers(0, 999))
def test_hill_returns_to_its_surface_from_any_step(nu, nu_perp, anisotropy, initial, slope, size, seed):
    values = {"E": 1.0, "nu": nu, "nu_perp": nu_perp, "B": anisotropy, "Y0": initial, "H": slope}
    strains = size * np.random.default_rng(seed).normal(size=(4, 6))
    hardened = model("hill").simulate(values, strains)
    perfect = model("hill").simulate(values | {"H": 0.0}, strains)
    normal = perfect[:, :3] - perfect[:, :3].mean(axis=1, keepdims=True)
    phi = np.sqrt((normal**2).sum(axis=1) + 2 * anisotropy * (perfect[:, 3:] ** 2).sum(axis=1))
    assert np.isfinite(hardened).all()
    assert (phi <= initial * (1 + 1e-9) + 1e-14 * np.abs(perfect).max()).all()


@given(magnitudes(0, 4), st.floats(-0.5, 5), magnitudes(-3, 1), magnitudes(-2, 7), magnitudes(-6, 5), magnitudes(-6, 2))
def test_chaboche_converges_and_stays_within_saturation(initial, share, rate, modulus, recall, size):
    values = {"E": 2e5, "sigma_y": initial, "Q": share * initial, "b": rate, "C1": modulus, "gamma1": recall}
    stresses = model("chaboche", backstresses=1).simulate(values, size * np.array([1, -1, 0.3, 0.3, 2]))
    assert np.abs(stresses).max() <= (initial * (1 + max(share, 0)) + modulus / recall) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("name", "values", "inputs", "reason"),
    [
        ("hill", HILL | {"nu": 0.7}, PATH, "not positive definite"),
        ("hill", HILL | {"B": -1}, PATH, "must be positive"),
        ("chaboche", STEEL | {"Q": -400}, CYCLES, r"sigma_y \+ Q"),
    ],
)
def test_an_impossible_material_says_why(name, values, inputs, reason):
    with pytest.raises(ModelError, match=f"row 1.*{reason}"):
        model(name).simulate(values, inputs)


def test_bad_arguments_are_named():
    with pytest.raises(UserError, match="Did you mean 'Y0'"):
        model("hill").simulate(HILL | {"y0": 1}, PATH)
    with pytest.raises(UserError, match="one column each"):
        model("hill").simulate(HILL, PATH.T)
    with pytest.raises(UserError, match="row 2 is not finite"):
        model("chaboche").simulate(STEEL, [0.0, np.nan])
