"""Networks and a surrogate as format 1 stored them. The flow and the PELS-VAE have narrow layers, to stay small."""

from pathlib import Path

import numpy as np
import pytest

import doe_rl

STORED = Path(__file__).parent / "v1" / "neural"
TRUTH = {"B1": 0.75, "eta": 5.5}


@pytest.mark.parametrize(
    ("method", "b1", "eta"),
    [
        ("forward-split", 0.7505, 5.505),
        ("inverse-pca", 0.7578, 5.522),
        ("bayesflow", 0.7538, 5.510),
        ("pels-vae", 0.7495, 5.490),
    ],
)
def test_a_stored_network_answers_as_it_did(method, b1, eta):
    named = {"calibration.neural.file": str(STORED / f"{method}.safetensors")}
    experiment = doe_rl.load_experiment(STORED / "experiment.toml", named)
    inputs = experiment.actions.path([0, 1])
    result = doe_rl.calibrate(experiment, (inputs, experiment.simulate(TRUTH, inputs)), method=method)
    assert result.estimate.mean == pytest.approx({"B1": b1, "eta": eta}, rel=2e-3)
    assert result.calls == 2 and not result.warnings


def test_a_stored_surrogate_answers_as_it_did():
    named = {"surrogate.file": str(STORED / "surrogate.safetensors")}
    experiment = doe_rl.load_experiment(STORED / "experiment.toml", named).for_training()
    heat = experiment.simulate(TRUTH, experiment.actions.path([0, 1]))[:, 0]
    np.testing.assert_allclose(heat[[0, 3, 7]], [8.035792, 151.078405, 253.929049], rtol=1e-6)
