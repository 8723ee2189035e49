"""Methods and intervals on small Python models, whose answers are known in closed form."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from python_block import PythonBlock
from scipy.optimize import linprog, lsq_linear
from scipy.signal import lfilter

import doe_rl
from doe_rl.calibration.fitted.preparation import with_covariance
from doe_rl.calibration.fitted.task import Task
from doe_rl.calibration.methods.catalogue import run_method
from doe_rl.calibration.settings import CalibrationSettings, GradeSettings
from doe_rl.data.records import Record
from doe_rl.inference.likelihood import as_likelihood
from doe_rl.inference.prior import Distribution, make_prior
from doe_rl.models.base import Channel, Model, Parameter
from doe_rl.papers.grade import grade

X = np.linspace(0.0, 1.0, 60)
DESIGN = np.column_stack([np.ones(60), X])


def line(values, x):
    return values[0] + values[1] * x


def task_for(y, function=line, x=X, sd=0.1, correlations=None, **settings):
    engine = PythonBlock(lambda values, _, inputs: function(values, inputs))
    parameters = (Parameter("a", low=-np.inf), Parameter("b", low=-np.inf))
    model = Model("toy", parameters, (Channel("x"),), (Channel("y"),), engine, np.zeros(0))
    prior = make_prior(model, dict.fromkeys("ab", Distribution(mean=1.0, sd=1.0)), correlations)
    record = Record(x[:, None].copy(), y[:, None].copy(), "toy", [], [])
    return Task(prior, (record,), as_likelihood([sd]), CalibrationSettings(**{"starts": 2, **settings}))


def noisy_line(seed=0):
    return 2.0 + 3.0 * X + 0.1 * np.random.default_rng(seed).standard_normal(60)


def moments(result):
    return result.estimate.gaussian()


@pytest.mark.parametrize("method", ["trust-region", "sqp"])
@given(seed=st.integers(0, 1000), ceiling=st.floats(2.0, 4.0))
def test_bounded_optimum_is_scipys(method, seed, ceiling):
    y = noisy_line(seed)
    result = run_method(task_for(y, method=method, bounds={"b": [0.0, ceiling]}, noise="independent", starts=1))
    expected = lsq_linear(DESIGN, y, ([-20, 0.0], [20, ceiling]), tol=1e-14).x
    np.testing.assert_allclose(result.parameters, expected, atol=2e-4)
    assert result.estimate.interval()["b"][1] <= ceiling + 1e-12
    if abs(np.polyfit(X, y, 1)[0] - ceiling) > 1e-3:
        assert any("b is at its upper bound" in text for text in result.warnings) == (expected[1] > ceiling - 1e-6)


@pytest.mark.parametrize("method", ["trust-region", "sqp"])
def test_absolute_error_is_the_linear_programmes(method):
    y = noisy_line() + 50.0 * (np.arange(60) == 55)
    equalities = np.hstack([DESIGN, np.eye(60), -np.eye(60)])
    best = linprog([0, 0, *[1] * 120], A_eq=equalities, b_eq=y, bounds=[(None, None)] * 2 + [(0, None)] * 120)
    result = run_method(task_for(y, method=method, error="absolute"))
    assert np.abs(result.errors).sum() == pytest.approx(best.fun, rel=1e-4)


def test_covariance_for_given_and_for_estimated_noise():
    y, unit = noisy_line(), np.linalg.inv(DESIGN.T @ DESIGN)
    np.testing.assert_allclose(moments(run_method(task_for(y, noise="given")))[1], 0.01 * unit, rtol=1e-3)
    result = run_method(task_for(y, noise="independent"))
    np.testing.assert_allclose(moments(result)[1], result.rmse**2 * 60 / 56 * unit, rtol=1e-3)
    assert not result.warnings


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_given_covariance_gives_generalised_least_squares(diagonal):
    y, covariance = noisy_line(), np.diag(0.01 + X) if diagonal else 0.1 * np.exp(-np.abs(X[:, None] - X) / 0.2)
    result = run_method(with_covariance(task_for(y), np.diag(covariance) if diagonal else covariance, "test"))
    expected = np.linalg.inv(DESIGN.T @ np.linalg.solve(covariance, DESIGN))
    np.testing.assert_allclose(moments(result)[0], expected @ DESIGN.T @ np.linalg.solve(covariance, y), atol=1e-3)
    np.testing.assert_allclose(moments(result)[1], expected, rtol=1e-2)


def test_path_weighting_undoes_crowded_rows():
    x = np.linspace(0.0, 1.0, 400) ** 3
    result = run_method(task_for(x**2, x=x, weighting="path"))
    np.testing.assert_allclose(result.parameters, [-1 / 6, 1.0], atol=1e-3)  # the best line to x² on [0, 1]


@pytest.mark.parametrize(("method", "tolerance"), [("trust-region", 1e-3), ("relinearised", 1e-2), ("mcmc", 0.2)])
def test_posterior_under_a_correlated_prior_is_the_conjugate_one(method, tolerance):
    y, precision = noisy_line(), np.linalg.inv([[1.0, 0.6], [0.6, 1.0]])
    options = {"method": method, "noise": "given", "use_prior": True, "mcmc": {"steps": 500, "walkers": 16}}
    mean, covariance = moments(run_method(task_for(y, sd=3.0, correlations={"a": {"b": 0.6}}, **options)))
    expected = np.linalg.inv(precision + DESIGN.T @ DESIGN / 9.0)
    np.testing.assert_allclose(mean, expected @ (precision.sum(axis=1) + DESIGN.T @ y / 9.0), atol=tolerance)
    np.testing.assert_allclose(np.diag(covariance), np.diag(expected), rtol=tolerance)


def test_mcmc_repeats_with_its_seed_and_warns_of_short_chains():
    first, second = (run_method(task_for(noisy_line(), method="mcmc", mcmc={"steps": 30})) for _ in range(2))
    np.testing.assert_array_equal(first.samples["a"], second.samples["a"])
    assert any("mcmc.steps" in text for text in first.warnings)


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_intervals_cover_the_truth(memory):
    generator, x, hits = np.random.default_rng(0), np.linspace(0.0, 1.0, 300), []
    for _ in range(150):
        noise = lfilter([0.05], [1.0, -memory], generator.standard_normal(400))[100:]
        intervals = run_method(task_for(2.0 + 3.0 * x + noise, x=x, starts=1)).estimate.interval()
        hits += [low <= truth <= high for truth, (low, high) in zip([2.0, 3.0], intervals.values(), strict=True)]
    assert 0.9 <= np.mean(hits) <= 0.99


def test_denser_rows_of_the_same_curve_do_not_shrink_the_intervals():
    def spread(rows, noise):
        x = np.linspace(0.0, 1.0, rows)
        y = 2.0 + 3.0 * x + 0.1 * np.sin(17 * x) + 0.05 * np.cos(41 * x)
        return run_method(task_for(y, x=x, noise=noise)).estimate.spread

    for rows in (1000, 10_000):
        np.testing.assert_allclose(spread(rows, "correlated"), spread(100, "correlated"), rtol=0.2)
    np.testing.assert_allclose(spread(1000, "independent") / spread(100, "independent"), 0.1**0.5, rtol=0.05)


def test_a_bound_is_not_mistaken_for_correlated_noise():
    free, bounded = (run_method(task_for(noisy_line(), bounds={"b": [0.0, high]})) for high in (20.0, 2.9))
    assert bounded.estimate.spread == pytest.approx(free.estimate.spread, rel=0.15)


def test_noise_where_a_parameter_is_decided_widens_its_interval():
    x = np.linspace(0.0, 1.0, 1000)
    curves = 1.0 + np.random.default_rng(0).standard_normal((30, 1000)) * np.where(x > 0.9, 1.0, 0.01)
    fits = [run_method(task_for(y, lambda values, x: np.where(x > 0.9, values[1], values[0]), x=x)) for y in curves]
    spreads = [fit.estimate.spread[1] for fit in fits]
    assert 0.075 < np.mean(spreads) < 0.15  # 0.1 in truth; 0.03 if the noise were taken as even
    assert max(spreads) < 0.4


def test_a_combination_is_reported_and_held():
    result = run_method(task_for(noisy_line() - 2.0, lambda values, x: (values[0] + 0.5 * values[1]) * x))
    assert result.estimate.mean["b"] == 1.0
    assert result.estimate.spread == pytest.approx([0.5, 1.0], rel=0.02)
    assert "b is not identifiable from these data: a change in a makes up for it" in result.warnings[0]


def test_rival_minima_are_reported():
    def two_valleys(values, x):
        return values[0] + (values[1] - 1.0) ** 2 * x + 0.01 * values[1] * np.sin(20 * x)

    assert any("rival minimum" in text for text in run_method(task_for(noisy_line(), two_valleys, starts=12)).warnings)


def test_misfit_is_reported():
    assert "does not fit" in run_method(task_for(np.sin(6 * X))).warnings[0]
    assert "intervals are too narrow" in run_method(task_for(noisy_line(), sd=0.02, noise="given")).warnings[0]
    assert "too few" in run_method(task_for(np.array([1.0, 2.0]), x=X[[0, -1]])).warnings[0]


def test_starts_at_which_the_model_fails_are_drawn_again():
    def fragile(values, x):
        return line(values, x) * (np.nan if values[1] < 1.5 else 1.0)

    np.testing.assert_allclose(run_method(task_for(2.0 + 3.0 * X, fragile)).parameters, [2.0, 3.0], rtol=1e-6)


def test_grade_finds_the_lowest_of_many_minima_within_its_budget():
    seen = []

    def rastrigin(points):
        seen.extend(points)
        return np.where(points[:, 0] > 4.0, np.nan, np.sum(points**2 + 10 - 10 * np.cos(2 * np.pi * points), axis=1))

    point, cost = grade(rastrigin, np.full(2, -4.0), np.full(2, 5.0), settings=GradeSettings(evaluations=8000))
    assert np.abs(point).max() < 0.05
    assert len(seen) == 8000
    assert np.min(seen) >= -4.0
    assert cost == np.nanmin(rastrigin(np.array(seen)))


def test_the_intervals_wait_until_they_are_asked_for_and_then_survive_pickling():
    cement = doe_rl.load_experiment("hydration", {"calibration.starts": 1})
    inputs = np.column_stack([np.linspace(1.0, 100.0, 50), np.full(50, 25.0)])
    truth = cement.prior.to_parameters(np.full(len(cement.prior), 0.3))
    readings = cement.model.simulate(truth, inputs) * (1.0 + 0.01 * np.random.default_rng(0).standard_normal((50, 3)))
    fit, eager = (doe_rl.calibrate(cement, (inputs, readings)) for _ in range(2))
    summary, calls = eager.summary(), fit.task.calls
    assert (fit.estimate.mean, fit.rmse) == (eager.estimate.mean, summary["rmse"])
    assert fit.task.calls == calls < eager.calls
    assert pickle.loads(pickle.dumps(fit.estimate)).interval() == eager.estimate.interval()
    assert pickle.loads(pickle.dumps(fit)).summary() == summary
    shared = doe_rl.calibrate(cement, (inputs, readings))
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(lambda _: shared.derived, range(4))) == [eager.derived] * 4
