import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from doe_rl import load_experiment
from doe_rl.calibration.uncertainty import campaign
from doe_rl.workflows.intervals import intervals
from doe_rl.workflows.sensitivity import sensitivity


@given(st.integers(1, 2000), st.integers(1, 10**7))
def test_batches_cover_the_sets_in_order_within_the_memory_limit(count, values_each):
    sets = np.arange(float(count))[:, None]
    batches = list(campaign.in_batches(np.negative, sets, values_each=values_each))
    assert np.array_equal(np.concatenate(batches), -sets)
    assert all(len(batch) == 1 or len(batch) * values_each <= 4_000_000 for batch in batches)


def test_results_are_the_same_when_every_batch_runs_on_a_copy_as_in_a_worker(monkeypatch):
    beam, openings = load_experiment("notched-beam", {"calibration.starts": 1}), np.geomspace(0.004, 0.3, 10)
    truth = {"E": 30000, "f_t": 3, "G_f": 100, "alpha_ft": 0.3, "alpha_wc": 0.2}
    data, sent = (openings, beam.simulate(truth, openings)), []

    def study():
        region = intervals(beam, data, tolerance=20, parameters=["E", "G_f"], levels=[], directions=12)
        return sensitivity(beam, openings, samples=16).summary(), region.summary()

    def on_copies(function, items):
        sent.append(len(items))
        return (pickle.loads(pickle.dumps(function))(item) for item in items)

    here = study()
    monkeypatch.setattr(campaign, "map_tasks", on_copies)
    assert study() == here
    assert len(sent) >= 3  # the directions, Sobol's design and the hypercube


LINE = """
def line(x, slope, offset, idle):
    if slope > 1.5:
        raise RuntimeError("diverged")
    return slope * x + offset
"""
EXPERIMENT = """
noise.sd = 0.1
actions.moves = [{ add = { x = 0.5 } }]
budget.decisions = 2
calibration.starts = 2
parameters = { slope = { low = 0, high = 2 }, offset = { low = -1, high = 1 }, idle = { low = 0, high = 1 } }

[model]
file = "line.py"
history = "line"
compile = false
parameters = { slope = "", offset = "", idle = "" }
inputs = { x = "" }
outputs = { y = "" }
"""


def test_a_users_model_that_raises_for_some_parameters_is_screened_and_bounded(tmp_path):
    (tmp_path / "line.py").write_text(LINE)
    (tmp_path / "line.toml").write_text(EXPERIMENT)
    x = np.linspace(-1.0, 1.0, 5)
    with pytest.warns(UserWarning, match="diverged"):
        found = sensitivity(tmp_path / "line.toml", x, samples=32, out=tmp_path / "out")
    assert found.summary()["failed"] == found.summary()["model_calls"] / 4
    assert "diverged" in found.warnings[0]
    assert list(found.uninfluential) == ["idle"]

    with pytest.warns(UserWarning, match="diverged"):
        region = intervals(tmp_path / "out/screened.toml", (x, 1.4 * x), tolerance=0.3, levels=[], directions=16)
    assert region.bounds[0.0]["slope"] == pytest.approx((1.1, 1.5), abs=0.01)
    assert region.bounds[0.0]["offset"] == pytest.approx((-0.3, 0.3), abs=0.01)
    assert any("failed" in warning for warning in region.warnings)
