import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from SALib.analyze import sobol
from scipy.stats import qmc, spearmanr

from doe_rl.calibration.uncertainty.sampling import latin_hypercube
from doe_rl.calibration.uncertainty.sensitivity import rank_correlations, sobol_indices
from doe_rl.support.errors import ModelError


def ishigami(points):
    x, y, z = (np.pi * (2 * points - 1)).T
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def ishigami_indices():
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.01 * np.pi**8 * 8 / 225
    variance = alone.sum() + together
    return alone / variance, (alone + together * np.array([1, 0, 1])) / variance


def test_ishigami_indices_match_the_closed_form():
    found = sobol_indices(ishigami, 3, samples=4096)
    for index, exact in zip((found.first, found.total), ishigami_indices(), strict=True):
        assert index.value == pytest.approx(exact, abs=0.01)
        assert (np.abs(index.value - exact) < index.margin).all()
    assert (found.calls, found.failed) == (5 * 4096, 0)


def test_indices_and_margins_match_salib():
    seen = []
    found = sobol_indices(lambda points: seen.append(ishigami(points)) or seen[0], 3, samples=512)
    peer = sobol.analyze({"num_vars": 3, "names": list("xyz")}, seen[0], False, num_resamples=500, seed=1)
    for index, key in ((found.first, "S1"), (found.total, "ST")):
        assert index.value == pytest.approx(peer[key], abs=2e-3)
        assert index.margin == pytest.approx(peer[f"{key}_conf"], rel=0.2)


def test_indices_are_per_output_and_means_skip_constants():
    def function(points):
        x, y = points.T
        return np.stack([x, 1e-20 * (x + 2 * y), 0 * x + 3], axis=1)[:, None]

    found = sobol_indices(function, 2)
    assert found.total.value[:, 0, :2] == pytest.approx(np.array([[1, 0.2], [0, 0.8]]), abs=0.01)
    assert np.isnan(found.first.value[:, 0, 2]).all()
    assert found.mean_first.value == pytest.approx([0.6, 0.4], abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_an_output_that_seldom_moves_has_wide_but_bounded_margins(seed):
    def rare(points):
        return 1e-6 * points[:, 2] + np.maximum(points[:, 0] + points[:, 1] - 1.8, 0.0)

    found = sobol_indices(rare, 3, samples=32, seed=seed)
    assert np.abs([found.first, found.total]).max() < 10


def test_failed_simulations_are_counted_and_left_out():
    def flaky(points):
        return np.where(np.arange(len(points)) % 50 == 0, np.nan, ishigami(points))

    found = sobol_indices(flaky, 3, samples=4096)
    assert (found.failed, found.samples) == (410, 4096 - 410)
    assert found.total.value == pytest.approx(ishigami_indices()[1], abs=0.03)
    assert rank_correlations(flaky, 3, samples=100).failed == 2


def test_indices_describe_the_part_of_the_cube_where_the_function_works():
    found = sobol_indices(lambda points: np.where(points[:, 0] < 0.5, points.sum(axis=1), np.nan), 2, samples=4096)
    assert found.first.value == pytest.approx([0.2, 0.8], abs=0.02)  # the first range is half as wide
    assert found.failed == found.calls / 2


@pytest.mark.parametrize("analyse", [sobol_indices, rank_correlations])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "simulations failed"), (1.0, "No output depends")])
def test_a_useless_function_is_reported(analyse, value, message):
    with pytest.raises(ModelError, match=message):
        analyse(lambda points: np.full(len(points), value), 2, samples=16)


def test_rank_correlations_match_scipy():
    def function(points):
        return np.stack([ishigami(points), np.round(3 * points[:, 1])], axis=1)

    points = latin_hypercube(64, 3)
    expected = spearmanr(points, function(points)).statistic[:3, 3:]
    assert rank_correlations(function, 3, samples=64).rho == pytest.approx(expected)


@settings(max_examples=15)
@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 99))
def test_a_latin_hypercube_has_one_point_in_each_stratum(count, dimensions, seed):
    strata = np.sort(np.floor(count * latin_hypercube(count, dimensions, seed=seed)), axis=0)
    assert (strata == np.arange(count)[:, None]).all()


def test_optimising_lowers_the_modified_l2_discrepancy_too():
    def discrepancy(x):
        pairs = (2 - np.maximum(x[:, None], x)).prod(axis=2).mean()
        return (4 / 3) ** x.shape[1] - 2 * ((3 - x**2) / 2).prod(axis=1).mean() + pairs

    plain = [discrepancy(qmc.LatinHypercube(4, rng=seed).random(100)) for seed in range(20)]
    assert discrepancy(latin_hypercube(100, 4)) < min(plain)
