"""How often each tracker's intervals hold, and whether it says when they do not."""

import numpy as np
from tracking_tools import estimates, held, play

import doe_rl

LOST = 5.0  # of some parameter from its truth, in the belief's standard deviations

for name in ("hill", "steel-cyclic"):
    for tracker in ("relinearised", "unscented", "switching", "joint", "masked", "ekf"):
        experiment = doe_rl.load_experiment(name, {"tracker.name": tracker})
        *_, (game, _) = play(experiment, "random", 30 if tracker == "unscented" else 300)  # it runs in Python
        found, beliefs = estimates(game), game.episodes.beliefs
        errors = experiment.prior.to_standard(game.specimens.parameters) - beliefs.mean
        lost = ~(np.abs(errors) < LOST * np.linalg.norm(np.linalg.inv(beliefs.root), axis=2)).all(axis=1)
        warned = np.array([bool(estimate.warnings) for estimate in found])
        print(
            f"{name}, {tracker}: {100 * held(game, found).mean():.1f} % hold; {warned.sum()} of {len(found)} warn; "
            f"{lost.sum()} lost the truth, {(lost & ~warned).sum()} of them without a warning",
            flush=True,
        )
