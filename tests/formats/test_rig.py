import io
import shutil
from pathlib import Path

import numpy as np

from doe_rl import load_experiment
from doe_rl.rig.setup import load_setup
from doe_rl.workflows.deploy import deploy

SAMPLES = Path(__file__).parent / "v1" / "rig"


def test_a_stored_test_is_resumed(tmp_path, monkeypatch):
    folder = shutil.copytree(SAMPLES / "specimen", tmp_path / "specimen", ignore=shutil.ignore_patterns("data.csv"))
    monkeypatch.setattr("sys.stdin", io.StringIO("0.03 -1.1\nbroke\n"))
    result = deploy("steel-cyclic", SAMPLES / "manual.toml", out=folder, resume=True, yes=True, calibrate=False)
    assert (result.reason, result.steps) == ("broke", 7)
    assert (folder / "data.csv").read_text() == (SAMPLES / "specimen" / "data.csv").read_text() + "0.003,-55\n"


def test_a_stored_rig_file_keeps_its_meaning():
    setup = load_setup(SAMPLES / "every-key.toml", load_experiment("tension-torsion"))
    inputs, readings = setup.to_model(setup.from_driver({"e11": 1250, "e12": 0.5, "s11": 10, "s12": 0}))
    np.testing.assert_allclose([*inputs, readings[0]], [np.log(1.01), 0.005, 202])
    assert (setup.settings.scpi.parity, setup.settings.python.name) == ("even", "Frame")
