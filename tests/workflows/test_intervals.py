import json

import numpy as np
import pytest

from doe_rl import UserError, load_experiment
from doe_rl.workflows.intervals import intervals

TRUTH = {"E": 25000, "f_t": 2.6, "G_f": 100}
QUICK = {"parameters.nu": 0.2, "parameters.alpha_ft": 0.3, "parameters.alpha_wc": 0.2, "calibration.starts": 2}
OPENINGS = np.geomspace(0.02, 1.0, 16)


@pytest.fixture(scope="module")
def wedge():
    return load_experiment("wedge-splitting", QUICK)


@pytest.fixture(scope="module")
def synthetic(wedge):
    return OPENINGS, wedge.simulate(TRUTH, OPENINGS)[:, 0] + np.random.default_rng(0).uniform(-40, 40, len(OPENINGS))


@pytest.fixture
def files(wedge, synthetic, tmp_path):
    wedge.save(tmp_path / "wedge.toml")
    np.savetxt(
        tmp_path / "test.csv", np.transpose(synthetic), delimiter=",", header="opening [mm],force [N]", comments=""
    )
    return tmp_path / "wedge.toml", tmp_path / "test.csv"


def test_nested_bounds_hold_the_truth_and_the_boundary_touches_the_tolerance(wedge, synthetic):
    result = intervals(wedge, synthetic, tolerance=80, levels=[0.5], directions=40)
    for name, value in TRUTH.items():
        (low, high), (inner_low, inner_high) = result.bounds[0.0][name], result.bounds[0.5][name]
        assert low < inner_low < value < inner_high < high
    for point in np.transpose(list(result.boundary.values())):
        errors = wedge.simulate(dict(zip(TRUTH, point, strict=True)), OPENINGS)[:, 0] - synthetic[1]
        assert 79 < np.abs(errors).max() < 80 + 1e-6


def test_the_tolerance_that_an_empty_region_suggests_is_the_smallest(wedge, synthetic):
    result = intervals(wedge, synthetic, tolerance={"force": 5}, directions=10)
    assert result.empty
    assert result.bounds == {}
    suggested = float(result.warnings[-1].split("would do is ")[1].split()[0])
    assert not intervals(wedge, synthetic, tolerance=suggested, directions=10).empty
    assert intervals(wedge, synthetic, tolerance=0.98 * suggested, directions=10).empty


def test_an_idle_parameter_is_reported_as_unbounded(wedge, synthetic):
    free = wedge.with_settings({"parameters.nu": {"low": 0.1, "high": 0.3}})
    result = intervals(free, synthetic, parameters=["nu", "G_f"], directions=10)
    assert result.bounds[0.0]["nu"] == pytest.approx((0.1, 0.3))
    assert list(result.held) == ["E", "f_t"]
    assert [text for text in result.warnings if "do not bound" in text] == [result.warnings[-1]]
    assert "nu on either side" in result.warnings[-1]


def test_each_readings_band_follows_its_given_noise(wedge, synthetic):
    widths = np.linspace(1.0, 3.0, len(OPENINGS))
    result = intervals(wedge, synthetic, tolerance=60, covariance=(7 * widths) ** 2, levels=[], directions=10)
    for point in np.transpose(list(result.boundary.values())):
        errors = wedge.simulate(dict(zip(TRUTH, point, strict=True)), OPENINGS)[:, 0] - synthetic[1]
        assert 59 < np.abs(errors / widths).max() < 60 + 1e-6
    assert "wider in proportion" in result.describe(result.tolerance)


def test_the_command_writes_a_report_with_all_three_methods(cli, files, tmp_path):
    arguments = ["intervals", *files, "--parameter", "E,G_f", "--directions", 12, "--out", tmp_path / "out"]
    status, out, _ = cli(*arguments, "--set", "calibration.mcmc.steps=30", "--json")
    summary, page = json.loads(out), (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert status == 0
    assert summary["tolerance"]["force"] == pytest.approx(3 * summary["rmse"])
    assert list(summary["model_calls"]) == ["fit and covariance", "interval region", "MCMC"]
    assert all(f"<td>{method}</td><td>{calls}</td>" in page for method, calls in summary["model_calls"].items())
    assert np.loadtxt(tmp_path / "out/boundary.csv", delimiter=",", skiprows=1).shape == (12, 2)
    assert cli(*arguments)[0] == 2


def test_the_command_reports_an_empty_region(cli, files, tmp_path):
    options = ["--tolerance", "force=5", "--parameter", "E", "--no-mcmc", "--out", tmp_path / "out"]
    status, out, err = cli("intervals", *files, *options)
    assert status == 0
    assert "alpha 0" not in out
    assert "region is empty" in err
    assert "region is empty" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--tolerance", "0.1kN"], "without its unit"),
        (["--tolerance", "nan"], "positive"),
        (["--tolerance", "5", "--tolerance", "6"], "one number"),
        (["--tolerance", "forse=5"], "Did you mean 'force'"),
        (["--parameter", "Gf"], "Did you mean 'G_f'"),
        (["--alpha", "1"], "below 1"),
        (["--directions", "0"], "directions"),
    ],
)
def test_mistakes_are_named(cli, files, options, message):
    status, _, err = cli("intervals", *files, *options)
    assert status == 2
    assert message in err


def test_one_tolerance_cannot_serve_two_units():
    experiment = load_experiment("hydration", {"calibration.outputs": ["heat", "heat_flow"], "calibration.starts": 1})
    inputs = np.c_[np.linspace(1, 40, 20), np.full(20, 20.0)]
    readings = experiment.model.simulate(experiment.prior.to_parameters(np.zeros(len(experiment.prior))), inputs)
    with pytest.raises(UserError, match="differ in unit"):
        intervals(experiment.with_settings({"calibration.redundant_outputs": False}), (inputs, readings), tolerance=1)


def test_the_epfl_curve_is_fitted_and_bounded(shared):
    path = shared("data/fracture/epfl_lmc_wedge_splitting.csv")
    result = intervals("wedge-splitting", path, parameters=list(TRUTH), directions=100)
    assert result.fit.rmse < 70
    assert 90 < result.fit.estimate.mean["G_f"] < 125
    assert all(low < result.fit.estimate.mean[name] < high for name, (low, high) in result.bounds[0.0].items())
    assert result.region.calls["directions"] <= 4 * 100
