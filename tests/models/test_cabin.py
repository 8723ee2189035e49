import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import doe_rl


@pytest.fixture(scope="module")
def cabin():
    return doe_rl.load_experiment("cabin")


@pytest.fixture(scope="module")
def standard(cabin):
    return cabin.actions.path(cabin.actions.indices(cabin.settings.protocols["standard"], where="protocols"))


def held(times, hvac, fan, sun):
    return np.column_stack([times, np.tile([hvac, fan, sun], (len(times), 1))])


def test_the_standard_test_cools_and_then_heats_with_800_readings(cabin, standard):
    temperatures = cabin.model.simulate(np.ones(19), standard)
    assert temperatures.shape == (200, 4)
    assert (np.diff(temperatures[:100], axis=0) < 0).all()
    assert (np.diff(temperatures[100:], axis=0) > 0).all()


def test_parameters_range_from_strong_to_weak_and_all_are_identifiable(cabin, standard):
    jacobian = cabin.model.differentiate(np.ones(19), standard)[1].reshape(-1, 19)
    strength = (jacobian**2).sum(axis=0)
    assert strength.max() > 300 * strength.min()
    assert 0.1 * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian))).max() < 12**-0.5  # the prior's sd


def test_the_integration_has_converged(cabin):
    coarse = cabin.model.simulate(np.ones(19), held(18.0 * np.arange(1, 21), -1, 1, 800))
    fine = cabin.model.simulate(np.ones(19), held(np.arange(1.0, 361), -1, 1, 800))
    np.testing.assert_allclose(coarse, fine[17::18], atol=0.01)


@given(st.lists(st.sampled_from([0.25, 2.0]), min_size=19, max_size=19), st.sampled_from([-1, 0, 1]))
def test_in_the_dark_temperatures_stay_between_the_coils_and_settle_at_ambient(cabin, factors, hvac):
    inputs = np.vstack([held(18.0 * np.arange(1, 101), hvac, 1, 0), held([2e5], 0, 1, 0)])
    temperatures = cabin.model.simulate(factors, inputs)
    assert 2.0 < temperatures.min() <= temperatures.max() < 80.0
    np.testing.assert_allclose(temperatures[-1], 30.0, atol=1e-3)


def test_impossible_inputs_are_explained(cabin):
    with pytest.raises(doe_rl.ModelError, match="time must not decrease"):
        cabin.model.simulate(np.ones(19), held([20.0, 10.0], 0, 0, 0))
    with pytest.raises(doe_rl.ModelError, match="fan in 0 to 1"):
        cabin.model.simulate(np.ones(19), held([10.0], 0, 50, 0))
