"""The calibration of specimens that gave one reading each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import fdtrc

from doe_rl.data.results.results import Results
from doe_rl.inference.posterior import Estimate, covariance_factor, require_level
from doe_rl.one_reading.lab_rules import dixon_mood
from doe_rl.one_reading.laws.base import Law
from doe_rl.one_reading.posterior import Particles, infer, is_gaussian
from doe_rl.one_reading.prediction import Predictor, ReadingBand
from doe_rl.one_reading.quantities import make_target
from doe_rl.one_reading.scope import Scope
from doe_rl.one_reading.settings import QuantitySettings
from doe_rl.one_reading.study import Study
from doe_rl.support.arrays import Floats
from doe_rl.support.notices import Notice, kind_of
from doe_rl.support.settings import validate

PARTICLES = 4000
_FAR, _OUTLYING = 4.0, 4.5  # standard deviations
_BY_CHANCE, _NOTABLE = 0.005, 2.0


@dataclass(frozen=True, eq=False)
class SpecimenFit:
    """What `calibrate` returns where one row is one specimen.

    Public: `estimate`, `derived`, `rmse`, `rows`, `warnings`, `notes`, `samples`, `method`, `predict`, `quantity`,
    `maximum_likelihood` and `summary`.
    """

    study: Study
    scope: Scope
    belief: Particles
    seed: int
    misfit: tuple[str, ...] = ()

    @property
    def method(self) -> str:
        return "laplace" if is_gaussian(self.belief.law, self.belief.results) else "particle"

    @property
    def rows(self) -> int:
        return len(self.belief.results)

    @cached_property
    def estimate(self) -> Estimate:
        points = self.belief.points
        prior = self.belief.prior
        return Estimate(prior, points.mean(axis=0), covariance_factor(points), draws=prior.unknowns(points))

    @property
    def samples(self) -> dict[str, Floats]:
        return {name: self.belief.materials[name][:, 0] for name in self.belief.prior.names}

    @cached_property
    def derived(self) -> dict[str, dict[str, Any]]:
        targets = self.scope.quantities(self.belief.law).items()
        return {name: target.describe(self.belief.materials, self.belief.results) for name, target in targets}

    def quantity(self, *, level: float = 0.95, **given: float) -> dict[str, Any]:
        """One more entry of `derived`, such as `quantity(cycles=2e6, survival=0.9, confidence=0.9)`."""
        require_level(level)
        entry = validate(QuantitySettings, {key: float(value) for key, value in given.items()}, where="quantity")
        target = make_target(self.belief.law, entry, "quantity")
        found = target.describe(self.belief.materials, self.belief.results, level)
        return {**found, "maximum_likelihood": float(target.values(self.belief.material_at(self._likeliest))[0])}

    def predict(self, loading: Any, level: float = 0.95) -> ReadingBand:
        """What new specimens will read at the settings [T, n_in], or at those of a table of results."""
        return self.predictor.predict(loading, level)

    @cached_property
    def predictor(self) -> Predictor:
        tested = self.belief.results.settings
        extent = np.array([tested.min(axis=0), tested.max(axis=0)]) if len(tested) else self.scope.ranges.T
        return Predictor(self.study, self.belief.law, self.belief.materials, extent, self._gaps)

    @cached_property
    def maximum_likelihood(self) -> dict[str, Any]:
        """The fit without the prior. The log likelihood of lives is that of their natural logarithms."""
        belief, results = self.belief, self.belief.results
        material, total = belief.material_at(self._likeliest), belief.log_likelihood(self._likeliest[None], results)[0]
        total += np.log(results.low[results.exact]).sum() if belief.law.is_life else 0.0
        return {
            "log_likelihood": float(total),
            "parameters": {name: material[name].item() for name in belief.prior.names},
            "derived": {name: float(x.values(material)[0]) for name, x in self.scope.quantities(belief.law).items()},
        }

    @property
    def rmse(self) -> float | None:
        """Of the exact readings about the median; for lives, of their natural logarithms."""
        results, law = self.belief.results, self.belief.law
        return law.error(law.median(self.centre, results.settings)[0], results)

    @cached_property
    def centre(self) -> dict[str, Floats]:
        """The likeliest of the particles."""
        return dict(self.belief.material_at(self._best))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        results, notes = self.scope.results, list(self.scope.notes)
        if running := int(results.running.sum()):
            notes.append(f"Tests still running: {running}. Each counts as having lasted as long as its row says.")
        load = self.scope.variables[0]
        if self.scope.variables[-1].name == "cycles" and (strength := dixon_mood(results)):
            notes.append(f"For comparison, Dixon and Mood's rule gives {load.show(strength, 3)} from the staircase.")
        return tuple(notes)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        belief, warnings = self.belief, [*self.scope.warnings, *self._gaps, *self.misfit]
        far = [name for name, x in zip(belief.prior.names, belief.points.mean(axis=0), strict=True) if abs(x) > _FAR]
        if far:
            text = f"The estimate of {', '.join(far)} is far from what is usual. Check the units and the columns."
            warnings.append(Notice("outside-prior", text))
        exact = belief.results[belief.results.exact]
        scores = np.abs(normal_scores(belief, self._best, exact))
        if len(exact) and scores.max() > max(_OUTLYING, np.sqrt(2.0 * np.log(100.0 * len(exact)))):
            *inputs, reading = self.scope.variables
            worst = exact[[int(scores.argmax())]]
            place = " and ".join(item.show(x) for item, x in zip(inputs, worst.settings[0], strict=True))
            text = (
                f"The {reading.name} of {reading.show(worst.low[0])} at {place} is far from the rest. Check that row."
            )
            warnings.append(Notice("outlier", text))
        return tuple(warnings)

    def summary(self) -> dict[str, Any]:
        """Everything that `calibrate --json` prints."""
        law, results = self.belief.law, self.belief.results
        return {
            "model": law.model.name,
            "form": law.label,
            "method": self.method,
            "seed": self.seed,
            "parameters": self.estimate.summary(),
            "fixed": dict(self.belief.prior.fixed),
            "derived": self.derived,
            "maximum_likelihood": self.maximum_likelihood,
            "rmse": self.rmse,
            "rmse_unit": law.error_unit,
            "rows": self.rows,
            "runouts": int(results.survived.sum()),
            "notes": list(self.notes),
            "warnings": list(self.warnings),
            "notices": [{"kind": kind_of(text), "text": text} for text in self.warnings],
        }

    def __repr__(self) -> str:
        return f"SpecimenFit({self.rows} specimens, {self.estimate!r}, {len(self.warnings)} warnings)"

    @cached_property
    def _gaps(self) -> tuple[str, ...]:
        gaps = self.belief.law.gaps(self.belief.results, self.centre) if self.rows else []
        return tuple(Notice("undetermined", text) for text in gaps)

    @cached_property
    def _best(self) -> Floats:
        return best_particle(self.belief)

    @cached_property
    def _likeliest(self) -> Floats:
        """A trace of the prior keeps it finite where the data set no bound."""
        return replace(self.belief, power=1.0).peak(self._best, prior_weight=1e-4)[0]


def fit_results(
    study: Study, scope: Scope, seed: int = 0, particles: int = PARTICLES, law: Law | None = None
) -> SpecimenFit:
    """Where specimens at one setting stray from the curve together, they are not independent, and count for less."""
    law, prior = scope.law_at(law.scales) if law else scope.law_for(scope.results)
    count = int(np.clip(4e6 / max(len(scope.results) * law.effort, 1), min(particles, 1000), particles))
    belief = infer(law, prior, scope.results, count, seed)
    ratio = _lack_of_fit(belief)
    if ratio == 1.0:
        return SpecimenFit(study, scope, belief, seed)
    text = (
        f"Specimens at one setting stray from the curve together, {np.sqrt(ratio):.2g} times as far as their scatter "
        "explains. Batches may differ, or another form may suit: `validate` ranks them. The intervals allow for it."
    )
    widened = infer(law, prior, scope.results, count, seed, power=1.0 / ratio)
    return SpecimenFit(study, scope, widened, seed, (Notice("misfit", text),))


def best_particle(belief: Particles) -> Floats:
    if is_gaussian(belief.law, belief.results):
        return belief.points.mean(axis=0)
    points = belief.points[:300]
    return points[belief.log_posterior(points, belief.results).argmax()]


@np.errstate(all="ignore")
def normal_scores(belief: Particles, point: Floats, exact: Results) -> Floats:
    scores = belief.law.standardised(belief.material_at(point), exact.settings, exact.low)[0]
    return np.clip(np.nan_to_num(belief.law.family.to_normal(scores)), -10.0, 10.0)


def _lack_of_fit(belief: Particles) -> float:
    """The variance of the residuals between settings over that within them, or 1 if chance can explain it."""
    results = belief.results
    _, groups, sizes = np.unique(results.settings, axis=0, return_inverse=True, return_counts=True)
    whole = (np.bincount(groups, ~results.exact, len(sizes)) == 0)[groups]  # run-outs would bias a group's mean
    _, groups, sizes = np.unique(groups[whole], return_inverse=True, return_counts=True)
    between, within = len(sizes) - len(belief.prior) + 1, len(groups) - len(sizes)
    if between < 2 or within < 5 or belief.law.distribution == "pass-fail":
        return 1.0
    scores = normal_scores(belief, best_particle(belief), results[whole])
    means = np.bincount(groups, scores) / sizes
    ratio = (sizes @ means**2 / between) / max(np.sum((scores - means[groups]) ** 2) / within, 1e-12)
    effect = float(min(ratio, sizes.mean()))  # at worst, a setting is worth one specimen
    return effect if effect > _NOTABLE and fdtrc(between, within, ratio) < _BY_CHANCE else 1.0
