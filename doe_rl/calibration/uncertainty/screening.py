"""The global sensitivity of a model's readings over some tests, and the parameters that could be fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from doe_rl.calibration.uncertainty.sampling import at_quantiles
from doe_rl.calibration.uncertainty.sensitivity import RankCorrelations, SobolIndices, rank_correlations, sobol_indices
from doe_rl.support.arrays import Floats, Ints
from doe_rl.tracking.prior import Prior

_KEPT_READINGS = 1200  # over all tests and outputs; a longer test is simulated in full, but analysed at fewer rows
_BATCH_VALUES = 4_000_000


class Loading(NamedTuple):
    name: str
    inputs: Floats  # [T, I]
    rows: Ints  # those analysed
    place: slice  # of those among the rows of all tests


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Arrays are [P, rows, outputs], over the analysed rows of all tests in turn, and the measured outputs.

    Public: `uninfluential`, `warnings` and `summary`.
    """

    prior: Prior
    tests: tuple[Loading, ...]
    outputs: Ints
    noise_sd: Floats  # of `outputs`
    sobol: SobolIndices
    spearman: RankCorrelations
    threshold: float

    @property
    def peaks(self) -> Floats:
        """[P] the largest total index at any reading."""
        return np.nanmax(self.sobol.total.value, axis=(1, 2))

    @property
    def effects(self) -> Floats:
        """[P] the largest scatter that a parameter causes at any reading, in standard deviations of the noise."""
        return np.nanmax(np.sqrt(self.sobol.total.value * self.sobol.variance) / self.noise_sd, axis=(1, 2))

    @property
    def uninfluential(self) -> dict[str, float]:
        """The prior's central value of each unknown whose total index is surely below the threshold at all readings."""
        surely = np.nanmax(self.sobol.total.value + self.sobol.total.margin, axis=(1, 2)) < self.threshold
        surely[np.argmax(self.peaks)] = False  # an experiment needs one unknown
        shapes = self.prior.distributions.items()
        return {name: float(x.to_physical(x.centre)) for (name, x), low in zip(shapes, surely, strict=True) if low}

    @property
    def warnings(self) -> list[str]:
        found = []
        if failed := self.sobol.failed + self.spearman.failed:
            found.append(
                f"{failed} of {self.sobol.calls + self.spearman.calls} simulations failed. They are left out with the "
                f"Sobol samples that they belong to, of which {self.sobol.samples} remain, so the results describe "
                "only the part of the prior where the model works. Narrow the priors if that part is small."
            )
        if not np.array_equal(self.prior.correlation, np.eye(len(self.prior))):
            found.append("The prior's correlations are ignored, since Sobol indices need independent parameters.")
        for name, effect in zip(self.prior.names, self.effects, strict=True):
            if name in self.uninfluential and effect > 1.0:
                found.append(
                    f"{name} is below the threshold, yet moves a reading by {effect:.2g} times the noise, so fixing it "
                    "may bias the others. Lower --threshold to keep it."
                )
        return found

    def summary(self) -> dict[str, Any]:
        """Everything that `sensitivity --json` prints."""
        rho = self.spearman.rho.reshape(len(self.prior), -1)
        columns = {
            "first": self.sobol.mean_first.value,
            "first_margin": self.sobol.mean_first.margin,
            "total": self.sobol.mean_total.value,
            "total_margin": self.sobol.mean_total.margin,
            "peak_total": self.peaks,
            "peak_spearman": rho[np.arange(len(rho)), np.nanargmax(np.abs(rho), axis=1)],
            "effect_over_noise": self.effects,
        }
        return {
            "parameters": {
                name: {key: float(values[index]) for key, values in columns.items()}
                for index, name in enumerate(self.prior.names)
            },
            "uninfluential": self.uninfluential,
            "threshold": self.threshold,
            "tests": [test.name for test in self.tests],
            "samples": self.sobol.samples,
            "model_calls": self.sobol.calls + self.spearman.calls,
            "failed": self.sobol.failed + self.spearman.failed,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return f"Sensitivity({len(self.prior)} parameters, uninfluential={list(self.uninfluential)})"


def analyse(
    prior: Prior, noise_sd: Floats, tests: Mapping[str, Floats], *, samples: int, threshold: float, seed: int
) -> Sensitivity:
    """`tests` are inputs [T, I] by name. Outputs with infinite `noise_sd` [O] are not measured, and do not count."""
    outputs, loadings, first = np.flatnonzero(np.isfinite(noise_sd)), [], 0
    most = max(20, _KEPT_READINGS // (len(tests) * len(outputs)))
    for name, inputs in tests.items():
        rows = np.linspace(0, len(inputs) - 1, min(most, len(inputs))).round().astype(np.int64)
        loadings.append(Loading(name, inputs, rows, slice(first, first + len(rows))))
        first += len(rows)

    def respond(points: Floats) -> Floats:
        sets, values = at_quantiles(prior, points), np.empty((len(points), first, len(outputs)))
        for test in loadings:
            size = max(1, _BATCH_VALUES // (len(test.inputs) * len(noise_sd)))
            for start in range(0, len(sets), size):
                curves = prior.model.simulate_many(sets[start : start + size], test.inputs)
                values[start : start + size, test.place] = curves[:, test.rows][..., outputs]
        return values

    sobol = sobol_indices(respond, len(prior), samples=samples, seed=seed)
    spearman = rank_correlations(respond, len(prior), samples=min(samples, 512), seed=seed)
    return Sensitivity(prior, tuple(loadings), outputs, noise_sd[outputs], sobol, spearman, threshold)
