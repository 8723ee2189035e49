"""Models that raise, hang, crash or return NaN for some parameters."""

import contextlib
import json
import time

import numpy as np
import psutil
import pytest

import doe_rl
from doe_rl import ModelError, UserError
from doe_rl.models.own import isolation
from doe_rl.models.own.failures import SimulationError
from doe_rl.models.own.solver_output import read_outputs

FRAGILE = """
import math

def f(x, a):
    if a > 1.5:
        raise ValueError("too stiff")
    while a < 0.6:
        x = math.cos(x)
    return a * x if a < 1.3 else math.nan
"""
X = np.linspace(0.1, 1.0, 10)


def test_compiled_code_is_told_on_by_line(own):
    experiment = own(FRAGILE, step="f", loop_limit=1000)
    assert experiment.model.slow_reason is None
    for value, reason in ((2, "line 5: ValueError: too stiff"), (0.5, "line 6: .* 1000 passes"), (1.4, "nan for y")):
        with pytest.raises(ModelError, match=rf"'mine.py' failed at row 1 for a {value}: .*{reason}"):
            experiment.simulate({"a": value}, X)


def test_runs_go_on_with_a_warning(own, cli, tmp_path):
    experiment = own(FRAGILE, step="f", loop_limit=1000)
    with pytest.warns(UserWarning, match="failed for a .* The run goes on"):
        quick = {"training.iterations": 2, "training.episodes": 32}
        run = doe_rl.train(experiment, out=tmp_path / "run", overrides=quick)
    assert all(np.isfinite(weights).all() for weights, _ in run.network()[0].layers)
    for scores in doe_rl.benchmark(experiment, [run, "greedy"], episodes=20)["policies"].values():
        assert scores["information"]["mean"] > 2 and scores["error"]["mean"] < 5
    assert doe_rl.calibrate(experiment, (X, 1.25 * X)).estimate.mean["a"] == pytest.approx(1.25)
    ranked = json.loads(cli("sensitivity", tmp_path / "mine.toml", "--json")[1])
    assert ranked["failed"] > 100 and ranked["parameters"]["a"]["total"] == pytest.approx(1.0, abs=0.15)


def test_a_hang_or_crash_outside_python_costs_one_simulation(own, monkeypatch):
    code = """
    import os, re

    def f(x, a):
        if a > 5:
            re.match("(a+)+b", "a" * 100)  # holds the interpreter's lock for ever
        if a < 0.2:
            os._exit(7)
        return a * x
    """
    experiment = own(code, step="f", timeout_seconds=1, compile=False)
    with pytest.warns(UserWarning, match=r"for a 6: mine.py, line 5: it had not finished after 1 s"):
        outputs = experiment.model.simulate_many([[6.0], [2.0], [6.0]], X)[..., 0]
    np.testing.assert_array_equal(outputs, [np.nan * X, 2 * X, np.nan * X])
    time.sleep(1.3)  # an idle worker is not a hung one
    monkeypatch.setattr(isolation, "_MOST_LOSSES", 2)
    monkeypatch.setattr(isolation, "_MOST_LOST_SECONDS", 0.0)
    with pytest.raises(UserError, match=r"Stopped, since 2 hangs or crashes .* crashed its process \(status 7\)"):
        experiment.simulate({"a": 0.1}, X)


def test_a_command_is_cached_timed_and_given_its_words_as_they_are(own, tmp_path):
    code = """
    import os, subprocess, sys
    log, a, odd = sys.argv[1].removeprefix("log="), float(sys.argv[2]), sys.argv[3]
    assert odd == "$HOME; echo *"
    if a > 5:
        child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
        print(child.pid, file=open(log, "a"), flush=True)
        child.wait()
    print("run", file=open(log, "a"))
    if a < 0.2:
        sys.exit("no licence")
    rows = open("inputs.csv").read().split()[1:]
    print("y", *(a * float(x) for x in rows), sep="\\n", file=open("outputs.csv", "w"))
    """
    log = tmp_path / "log.txt"
    experiment = own(code, command=["{python}", "mine.py", f"log={log}", "{a}", "$HOME; echo *"], timeout_seconds=3)
    log.write_text("")
    for _ in range(2):
        np.testing.assert_array_equal(experiment.simulate({"a": 1 / 3}, X)[:, 0], 1 / 3 * X)
        with pytest.raises(ModelError, match="ended with status 1, after printing 'no licence'"):
            experiment.simulate({"a": 0.1}, X)
    assert log.read_text().split() == ["run"] * 3  # failures are tried again
    with pytest.raises(ModelError, match="had not finished after 3 s"):
        experiment.simulate({"a": 6.0}, X)
    with contextlib.suppress(psutil.NoSuchProcess):
        child, deadline = psutil.Process(int(log.read_text().split()[-1])), time.monotonic() + 20
        while child.status() != psutil.STATUS_ZOMBIE:  # a killed process needs a turn on a core to end
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_an_fmu_that_does_not_fit_or_stops(own, fmu, tmp_path):
    parameters = {"E_long": "", "E_extra": "", "tau": ""}
    keys = {"file": str(fmu), "parameters": parameters, "inputs": {"time": "s", "strain": ""}}
    with pytest.raises(UserError, match=r"no real output called 'y'\. Choose from: cell\.stress"):
        own("", **keys)
    (tmp_path / "text.fmu").write_text("text")
    with pytest.raises(UserError, match="not an FMU"):
        own("", **keys | {"file": "text.fmu"})
    model = own("", **keys, variables={"y": "cell.stress"}).model
    with pytest.raises(ModelError, match="tau 2000: the FMU stopped"):
        model.simulate([1, 1, 2000], [[1.0, 1.0]])
    assert model.simulate([1, 1, 1], [[1.0, 1.0]])[0, 0] == pytest.approx(1 + np.exp(-1))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("z,y\n1,2.5\n3,4\n", None),
        ('\ufeffA title\r\n"y";"z"\r\n2.5;1\r\n4;3\r\n\r\n', None),
        ("# Y   Z\n  0.25D+01  1\n  4.0E0  3\n", None),
        ("y,z\n2.5,1\n", "has 1 rows"),
        ("y\n2,5\n4\n", "line 2: '2,5' is not a number"),
        ("y,z\n2,5,1\n4,3\n", "line 2: 3 values"),
        ("y,y\n1,2\n3,4\n", "needs a header"),
    ],
)
def test_a_solvers_table_is_read_or_refused(text, problem, tmp_path):
    (tmp_path / "outputs.csv").write_bytes(text.encode())
    if problem is None:
        assert read_outputs(tmp_path / "outputs.csv", ["y"], 2).tolist() == [[2.5], [4.0]]
    else:
        with pytest.raises(SimulationError, match=problem):
            read_outputs(tmp_path / "outputs.csv", ["y"], 2)
