import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from doe_rl import ModelError
from doe_rl.models.catalogue import build_model

MODEL = build_model({"name": "hydration"})
CEMENT = {"B1": 0.7, "B2": 4e-4, "eta": 6.5, "alpha_inf": 0.85, "Ea": 38300.0, "Q_pot": 500.0, "t0": 0.0}
UNEVEN = np.array([0.3, 0.31, 2.0, 7.0, 7.0, 9.5, 30.0, 31.0, 200.0, 2000.0])


def isothermal(times, temperature=20.0):
    return np.column_stack([times, np.full(len(times), temperature)])


def rate(alpha, temperature, values, exp=np.exp):
    b1, b2, eta, limit, energy = values[:5]
    arrhenius = exp(energy / 8.314 * (1 / 298.15 - 1 / (273.15 + temperature)))
    return arrhenius * b1 * (b2 / limit + alpha) * (limit - alpha) * exp(-eta * alpha / limit)


def integrate(slope, state, inputs, method="DOP853"):
    states = []
    for before, (time, temperature) in zip([0.0, *inputs[:-1, 0]], inputs, strict=True):
        if time > before:
            state = solve_ivp(slope, (before, time), state, method, args=(temperature,), rtol=1e-10, atol=1e-14).y[
                :, -1
            ]
        states.append(state)
    return np.array(states)


@given(st.floats(0.02, 3), st.floats(-7, -1), st.floats(0, 14), st.floats(0.2, 1), st.integers(0, 1000))
def test_solution_matches_scipy_on_uneven_grids(b1, log_b2, eta, limit, seed):
    generator, values = np.random.default_rng(seed), [b1, 10**log_b2, eta, limit, 38300.0, 500.0, 0.0]
    inputs = np.column_stack([np.cumsum(10 ** generator.uniform(-2, 2, 6)), generator.uniform(5, 50, 6)])
    alpha = integrate(lambda _, y, temperature: rate(y, temperature, values), [0.0], inputs, "LSODA")[:, 0]
    heat, flow, hydration = MODEL.simulate(values, inputs).T
    np.testing.assert_allclose(hydration, alpha, atol=1e-5)
    np.testing.assert_allclose(heat, 500 * hydration)
    np.testing.assert_allclose(flow, 500 / 3.6 * rate(hydration, inputs[:, 1], values), atol=1e-9)


def test_sensitivities_solve_the_equations_that_sympy_derives():
    alpha, temperature, *symbols = sympy.symbols("alpha T B1 B2 eta alpha_inf Ea")
    f = rate(alpha, temperature, symbols, sympy.exp)
    terms = sympy.lambdify([alpha, temperature, *symbols], [f, f.diff(alpha), *map(f.diff, symbols)])
    values = np.array(list(CEMENT.values()))

    def slope(_, state, bath):
        value, growth, *sources = terms(state[0], bath, *values[:5])
        return [value, *(growth * state[1:] + sources)]

    inputs = np.column_stack([UNEVEN, [20, 20, 35, 10, 10, 40, 20, 5, 20, 20]])
    expected = integrate(slope, np.zeros(6), inputs)[:, 1:]
    found = MODEL.differentiate(values, inputs)[1][:, 2, :5]
    np.testing.assert_allclose(found * values[:5], expected * values[:5], atol=1e-5)


def test_the_papers_sensitivity_equations_hold():
    """Equations 5 to 9 of Chleboun and Mikeš, in their sign of eta and with C = 1."""
    a, b1, b2, eta, limit = sympy.symbols("a B1 B2 eta limit")
    e, product = sympy.exp(eta * a / limit), (b2 / limit + a) * (limit - a)
    bracket = limit * b2 + limit**3 - eta * limit * b2 + eta * b2 * a - eta * limit**2 * a + eta * a**2 * limit
    printed = {
        a: b1 * e * (limit - b2 / limit - 2 * a + product * eta / limit),
        limit: b1 * a * e * bracket / limit**3,
        b1: product * e,
        b2: b1 * (limit - a) * e / limit,
        eta: b1 * product * a * e / limit,
    }
    for symbol, expression in printed.items():
        assert sympy.expand(((b1 * product * e).diff(symbol) - expression) / e) == 0


@pytest.mark.parametrize("start", [-1.5, 1.0])
def test_every_derivative_matches_central_differences(start):
    values, inputs = np.array(list({**CEMENT, "t0": start}.values())), isothermal(UNEVEN, 30.0)
    derivatives = MODEL.differentiate(values, inputs)[1] * values
    for index, step in enumerate(1e-5 * np.diag(values)):
        expected = (MODEL.simulate(values + step, inputs) - MODEL.simulate(values - step, inputs)) / 2e-5
        np.testing.assert_allclose(derivatives[..., index], expected, atol=2e-4 * np.abs(expected).max(), rtol=1e-3)


def test_ten_hours_at_35_degrees_are_16_51_at_25():
    warm, reference = (MODEL.simulate(CEMENT, [row])[0, 0] for row in ([10.0, 35.0], [16.51, 25.0]))
    assert warm == pytest.approx(reference, rel=3e-4)


def test_the_offset_shifts_the_curve():
    late = MODEL.simulate({**CEMENT, "t0": 3.0}, isothermal([1.0, *(UNEVEN + 3.0)]))
    assert not late[0].any()
    np.testing.assert_allclose(late[1:], MODEL.simulate(CEMENT, isothermal(UNEVEN)), rtol=1e-9)


def test_impossible_values_are_explained():
    with pytest.raises(ModelError, match="absolute zero"):
        MODEL.simulate(CEMENT, [[1.0, -300.0]])
    with pytest.raises(ModelError, match="must be positive"):
        MODEL.simulate({**CEMENT, "B2": 0.0}, [[1.0, 20.0]])


def test_published_parameters_give_the_published_mokra_curve(shared):
    time, _, heat = np.loadtxt(shared("data/calorimetry/ctu_mokra_cem1_42.5r_20c.csv"), skiprows=13).T
    published = {**CEMENT, "B1": 0.78528, "B2": 2.671e-3, "eta": 6.895, "t0": time[0]}
    outputs = MODEL.simulate(published, isothermal(time))
    assert outputs[-1, 2] == pytest.approx(0.6661, abs=2e-4)
    assert np.sqrt(np.mean((outputs[:, 0] - heat) ** 2)) == pytest.approx(3.23, abs=0.02)
