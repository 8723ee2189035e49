"""Where to spend 12 readings of a wedge-splitting test: the design against even spacing and other policies."""

import json
from pathlib import Path

import numpy as np

import doe_rl
from doe_rl.inference.problem import information_of

ROOT = Path(__file__).resolve().parents[2]
POLICIES = ["optimised", "even", "even-to-limit", "random", "greedy"]
EPISODES = 100


def information_by_spacing(experiment):
    """Shows that the `even` protocol is no straw man: no other even spacing does clearly better."""
    materials = np.random.default_rng(1).standard_normal((400, len(experiment.prior)))
    steps = np.arange(1.0, experiment.decisions + 1)[:, None]
    return {
        spacing: float(np.nanmean(information_of(experiment.problem, materials, spacing * steps)))
        for spacing in (0.01, 0.015, 0.02, 0.025, 0.0275, 0.03, 0.035, 0.04, 0.05, 0.075, 0.1)
    }


def describe(name, figures):
    gain = figures["difference"]["information"]
    return (
        f"{name:14} information {figures['information']['mean']:.2f}, "
        f"{gain['mean']:+.2f} ({gain['low']:+.2f} to {gain['high']:+.2f}) against the design, "
        f"error {figures['error']['mean']:.1f} %, coverage {figures['coverage']['mean']:.1f} %, "
        f"{figures['specimens_to_match']:.2f} specimens to match"
    )


if __name__ == "__main__":
    wedge = doe_rl.load_experiment("wedge-splitting")
    spacings = information_by_spacing(wedge)
    print("Information by even spacing:", {key: round(value, 2) for key, value in spacings.items()}, flush=True)
    result = doe_rl.benchmark(wedge, POLICIES, episodes=EPISODES)
    print(*(describe(*item) for item in result["policies"].items()), *result["warnings"], sep="\n")
    figures = {**result, "even_spacings": spacings}
    (ROOT / "runs" / "fracture_design.json").write_text(json.dumps(figures, indent=2))
