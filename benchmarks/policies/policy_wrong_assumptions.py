"""A specimen outside the prior, or following another model: python benchmarks/policies/policy_wrong_assumptions.py"""

import math

from policy_tools import compare, trained

import doe_rl

NAME, SPECIMENS = "steel-cyclic", 100
experiment, run = doe_rl.load_experiment(NAME), trained(NAME, "default", overrides={"deployment.specimens": 16})


def shifted(sds):
    """Yield stress and saturation moved up, and the first backstress down, by this many prior standard deviations."""
    overrides = {}
    for name, sign in {"sigma_y": 1, "Q": 1, "C1": -1}.items():
        prior = experiment.table["parameters"][name]
        overrides[f"specimen.parameters.{name}"] = prior["median"] * math.exp(sign * sds * prior["log_sd"])
    return overrides


CASES = {
    "as assumed": {},
    "3 sd outside the prior": shifted(3),
    "6 sd outside the prior": shifted(6),
    "a third, fast backstress": {
        "specimen.model": {"name": "chaboche", "backstresses": 3},
        "specimen.parameters.C3": 100000.0,
        "specimen.parameters.gamma3": 1500.0,
    },
}
for label, overrides in CASES.items():
    print(f"\n== {label}", end="")
    compare(experiment.with_settings(overrides), [f"{run.folder}:agent", "constant-amplitude"], SPECIMENS)
