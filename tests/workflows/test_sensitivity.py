import csv
import json

import gymnasium
import numpy as np
import pytest

from doe_rl import ModelError, load_experiment
from doe_rl.workflows.calibrate import calibrate
from doe_rl.workflows.sensitivity import sensitivity


def test_an_elastic_test_leaves_only_the_modulus():
    result = sensitivity("steel-cyclic", np.linspace(0, 2e-4, 3000), samples=256)
    summary = result.summary()["parameters"]
    assert list(result.uninfluential) == list(summary)[1:]
    assert result.uninfluential["sigma_y"] == pytest.approx(300)
    assert [summary["E"][key] for key in ("first", "total", "peak_spearman")] == pytest.approx([1, 1, 1], abs=0.03)
    assert summary["E"]["effect_over_noise"] == pytest.approx(0.05 * 200000 * 2e-4 / 5, rel=0.03)


def test_random_tests_keep_what_a_protocol_would_miss():
    experiment = load_experiment("hill", {"protocols.standard": ["+e11"] * 5})
    assert "B" in sensitivity(experiment, protocols=["standard"], samples=64).uninfluential
    assert "B" not in sensitivity(experiment, samples=64).uninfluential


def test_failures_correlations_and_risky_fixes_are_warned_of():
    changes = {"parameters.alpha_ft": {"mean": 0.3, "sd": 0.2}, "correlations.E.f_t": 0.5}
    result = sensitivity(load_experiment("notched-beam", changes), protocols="even", samples=64, threshold=0.9)
    assert 0.02 < result.summary()["failed"] / result.summary()["model_calls"] < 0.12  # 7 % of alpha_ft are negative
    for text in ("simulations failed", "strictly between 0 and 1", "correlations are ignored", "may bias"):
        assert any(text in warning for warning in result.warnings)


def test_screening_drops_nu_and_writes_an_experiment_that_calibrates(cli, tmp_path):
    mentions = ["correlations.E.nu=0.3", "correlations.E.f_t=0.4", "budget.precision={nu=0.1,E=0.1}"]
    mentions += ["calibration.bounds.nu=[0.15,0.25]", "calibration.starts=1"]
    arguments = ["sensitivity", "wedge-splitting", "--protocol", "even", "--samples", 64, "--out", tmp_path]
    status, out, _ = cli(*arguments, "--json", *(f"--set={text}" for text in mentions))
    assert status == 0
    assert json.loads(out)["uninfluential"] == {"nu": pytest.approx(0.2)}
    with (tmp_path / "sensitivity.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 12 * 6
    assert max(rows[:6], key=lambda row: float(row["total"]))["parameter"] == "E"
    assert max(rows[-6:], key=lambda row: float(row["total"]))["parameter"] == "G_f"

    screened = load_experiment(tmp_path / "screened.toml")
    assert screened.settings.correlations == {"E": {"f_t": 0.4}}
    assert "nu" in screened.specimen_prior.names
    truth, openings = {"E": 30000, "f_t": 2.7, "G_f": 90, "alpha_ft": 0.3, "alpha_wc": 0.2}, np.geomspace(0.02, 1, 20)
    fit = calibrate(screened, (openings, screened.simulate(truth, openings)))
    assert fit.estimate.mean == pytest.approx(truth, rel=1e-3)
    assert cli(*arguments)[0] == 2


def test_a_screened_experiment_is_an_environment_whose_specimens_still_vary():
    screened = sensitivity("wedge-splitting", protocols="even", samples=32).screened
    assert screened.parameter_names == ["E", "f_t", "G_f", "alpha_ft", "alpha_wc"]
    environment = gymnasium.make("doe_rl/WedgeSplitting-v0", experiment=screened)
    assert environment.reset(seed=0)[0].shape < gymnasium.make("doe_rl/WedgeSplitting-v0").observation_space.shape
    assert environment.step(2)[1] > 0


def test_a_model_that_always_fails_is_given_up_early_with_its_reason():
    gentle = {"actions.moves": [{"add": {"opening": 1e-4}}], "protocols": None}
    brittle = load_experiment("wedge-splitting", {"parameters.f_t": 40, "parameters.G_f": 10, **gentle})
    with pytest.raises(ModelError, match=r"The first 1\d\d simulations all failed.*too brittle"):
        sensitivity(brittle, np.array([0.1, 2.0]))


def test_a_loading_table_gives_the_test(cli, tmp_path):
    (tmp_path / "load.csv").write_text("opening [um]\n0.1\n0.2\n0.3\n0.4\n")
    status, out, _ = cli("sensitivity", "notched-beam", tmp_path / "load.csv", "--samples", 32)
    assert status == 0
    assert "Uninfluential in these tests: f_t, G_f, alpha_ft, alpha_wc." in out


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--protocol", "evn"], "Did you mean 'even'"), (["--samples", 0], "samples"), (["--threshold", 5], "share")],
)
def test_mistakes_are_named(cli, options, message):
    status, _, err = cli("sensitivity", "wedge-splitting", *options)
    assert status == 2
    assert message in err
