"""The other priors and budgets that a trained network serves, and how it reads them."""

from dataclasses import replace

import numpy as np

from doe_rl.agents.network import Network
from doe_rl.experiments.experiment import Experiment
from doe_rl.inference.prior import Prior

_STEPS = np.array([-1.0, 0.0, 1.0])  # the median, and one sd to either side
_NEAR, _FAMILY = 0.5, 3.0  # how far those may move, in trained standard deviations
_FAR_FIXED = 0.2  # as a share of the value
_BUDGETS = 2.0


def moved_far(trained: Experiment, present: Experiment, *, family: bool) -> list[str]:
    """What lies beyond the reach of a policy that serves a `family`, or else only its own prior."""
    old, new, moved = trained.prior, present.prior, []
    for name, shape in old.distributions.items():
        other = new.distributions.get(name, shape)
        places = (
            shape.to_gaussian(other.to_physical(other.centre + other.spread * _STEPS)) - shape.centre
        ) / shape.spread
        moved += [name] * bool(np.abs(places - _STEPS).max() > (_FAMILY if family else _NEAR))
    moved += [
        name for name, value in old.fixed.items() if abs(new.fixed.get(name, value) - value) > _FAR_FIXED * abs(value)
    ]
    ratio = present.decisions / trained.decisions
    return moved + ["budget.decisions"] * (max(ratio, 1.0 / ratio) > (_BUDGETS if family else 1.0))


def reframed(network: Network, trained: Experiment, present: Experiment) -> Network:
    """The network for the present observations, whose first layer turns them into those that it was trained on.

    It then meets a material by its physical values, whichever prior the belief is counted from.
    """
    same_prior = trained.prior.distributions == present.prior.distributions and np.array_equal(
        trained.prior.correlation, present.prior.correlation
    )
    if same_prior and trained.decisions == present.decisions:
        return network
    (weights, biases), old = network.layers[0], network.view(trained.layout)[0]
    width, unknowns, history = len(old.moved), len(trained.prior), min(old.history, present.decisions)
    weights, first = weights.astype(float), 1 + width * (1 + old.history)
    means, spreads = slice(first, first + unknowns), slice(first + unknowns, first + 3 * unknowns)
    centre, slopes = _coordinates(trained.prior, present.prior)
    narrowing = np.log(np.maximum(np.linalg.norm(slopes, axis=0), 1e-6)) / 4.0
    biases = biases + centre @ weights[means] + np.tile(narrowing, 2) @ weights[spreads]
    weights[means] = slopes @ weights[means]
    weights[1 : 1 + width] *= (present.layout.reach[old.moved] / old.reach[old.moved])[:, None]
    weights = np.delete(weights, np.s_[1 + width * (1 + history) : first], axis=0)
    layer = weights.astype(np.float32), biases.astype(np.float32)
    return replace(network, layers=[layer, *network.layers[1:]], history=history)


def _coordinates(trained: Prior, present: Prior) -> tuple[np.ndarray, np.ndarray]:
    """A point u in the present standard coordinates is about centre + u @ slopes in the trained ones."""
    axes = np.eye(len(present))
    centre, *ends = (trained.to_standard(present.to_parameters(x)) for x in (np.zeros(len(present)), axes, -axes))
    return centre, 0.5 * (ends[0] - ends[1])
