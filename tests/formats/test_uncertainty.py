from pathlib import Path

import numpy as np
import pytest

from doe_rl import intervals, load_experiment, sensitivity
from doe_rl.support.storage import read_json

SAMPLES = Path(__file__).parent / "v1" / "uncertainty"
OPENINGS = np.array([0.005, 0.02, 0.05, 0.2])
CONCRETE = {"E": 30000, "f_t": 3.0, "G_f": 100, "alpha_ft": 0.25, "alpha_wc": 0.2}


def write_samples(folder):
    wedge = load_experiment("wedge-splitting", {"calibration.starts": 1, "protocols": None})
    screened = sensitivity(wedge, OPENINGS, samples=16, out=folder).screened
    fixed = screened.with_settings({"parameters.alpha_ft": 0.25, "parameters.alpha_wc": 0.2})
    data = OPENINGS, screened.simulate(CONCRETE, OPENINGS)
    intervals(fixed, data, tolerance=50, parameters=["E", "G_f"], levels=[0.5], directions=4, mcmc=False, out=folder)


def keys(content, above=()):
    items = content.items() if isinstance(content, dict) else ()
    return {above}.union(*(keys(value, (*above, key)) for key, value in items))


def test_what_is_written_today_keeps_every_stored_key_and_column(tmp_path):
    write_samples(tmp_path)
    for kind in ("sensitivity", "intervals"):
        assert keys(read_json(SAMPLES / f"{kind}.json", kind)) <= keys(read_json(tmp_path / f"{kind}.json", kind))
    for name in ("sensitivity.csv", "boundary.csv"):
        assert (tmp_path / name).read_text().splitlines()[0] == (SAMPLES / name).read_text().splitlines()[0]


def test_a_stored_boundary_still_touches_its_tolerance_in_the_stored_experiment():
    screened, stored = load_experiment(SAMPLES / "screened.toml"), read_json(SAMPLES / "intervals.json", "intervals")
    assert screened.parameter_names == list(CONCRETE)
    for modulus, energy in np.loadtxt(SAMPLES / "boundary.csv", delimiter=",", skiprows=1):
        curve = screened.simulate({**CONCRETE, "E": modulus, "G_f": energy}, OPENINGS)
        error = np.abs(curve - screened.simulate(CONCRETE, OPENINGS)).max()
        assert error == pytest.approx(stored["tolerance"]["force"], rel=0.02)
