import json

import numpy as np
import pytest

import doe_rl

PUBLISHED = {"Ua": 0.041705, "Ub": 0.009441, "CpH": 6.0274, "CpS": 0.17136}


def test_the_fit_to_the_sine_test_warns_and_predicts_the_step_test(cli, shared):
    fit = json.loads(cli("calibrate", "tclab", shared("data/thermal/nd_tclab_sine_5min.csv"), "--json")[1])
    assert fit["rmse"] <= 0.29 and any("not identifiable" in warning for warning in fit["warnings"])
    step = np.loadtxt(shared("data/thermal/nd_tclab_step.csv"), delimiter=",", skiprows=1)
    fitted = {name: item["value"] for name, item in fit["parameters"].items()}
    errors = [
        doe_rl.load_experiment("tclab").simulate(values | {"T_amb": step[0, 1]}, step[:, [0, 3]])[:, 0] - step[:, 1]
        for values in (PUBLISHED, fitted)
    ]
    published, ours = np.sqrt(np.mean(np.square(errors), axis=1))
    assert published == pytest.approx(0.66, abs=0.01) and ours < 1.0


def test_the_simulated_device_is_identified(cli, tmp_path):
    status, printed, _ = cli("deploy", "tclab", "--rig", "tclab", "--yes", "--out", tmp_path / "board", "--json")
    result = json.loads(printed)
    # The device's equations give a steady rise of 0.6 K per cent; its converter rounds down by 0.16 K on average.
    assert status == 0 and result["steps"] == 180 and result["rmse"] < 0.25
    assert 0.032 / result["parameters"]["Ua"]["value"] == pytest.approx(200 / 5720 * 20 * 6 / 7, rel=0.02)
    assert result["parameters"]["T_amb"]["value"] == pytest.approx(21 - 0.16, abs=0.3)
