"""Fit an experiment's model to measured data."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from doe_rl.calibration.fitted.preparation import is_pair, numbers, prepare, record_from_arrays, with_covariance
from doe_rl.calibration.fitted.task import Task
from doe_rl.calibration.methods.catalogue import METHODS, run_method
from doe_rl.calibration.result import Calibration
from doe_rl.data.batches import read_tests
from doe_rl.data.record import Record
from doe_rl.experiments.experiment import Experiment, OneReadingExperiment, load_experiment
from doe_rl.support.errors import UserError, require_known, require_seed
from doe_rl.support.outputs import Output, claim_folder
from doe_rl.support.storage import json_text
from doe_rl.support.tables import csv_text, heading
from doe_rl.workflows.next_experiment import next_experiment
from doe_rl.workflows.one_reading.calibrate import calibrate_results

if TYPE_CHECKING:
    from doe_rl.reporting.calibration_report import ReportSection

Source = str | os.PathLike[str] | Record | tuple[ArrayLike, ArrayLike]
RESULTS = ("calibration.json", "report.html", "posterior.toml", "fit.csv", "samples.csv", "network.safetensors")


def calibrate(
    experiment: str | Path | Experiment,
    data: Source | Sequence[Source],
    *,
    method: str | None = None,
    covariance: ArrayLike | None = None,
    out: str | Path | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Calibration:
    """Fit the unknown parameters to one test, or to a list of tests together.

    A test is a lab file, or a tuple of inputs [T, n_in] and readings [T, n_out] in the model's units, with NaN for a
    missing reading. Readings [T, n_out, 2] are pairs (low, high): equal where exact, and with an infinite end for a
    run-out. Each test is taken as one specimen. `covariance` is that of the readings, or their variances. `out` is a
    folder for the report, the JSON and the posterior, from which `predict` also works.
    """
    experiment = load_experiment(experiment)
    if isinstance(experiment, OneReadingExperiment):
        if method not in (None, "particle") or covariance is not None:
            raise UserError("--method: specimens that give one reading are fitted by particles alone. Leave it out.")
        return cast(Any, calibrate_results(experiment, data, out, seed))
    name = experiment.settings.calibration.method if method is None else method
    require_known([name], METHODS, where="calibration.method" if method is None else "--method", kind="method")
    require_seed(seed)
    output = None if out is None else claim_results(out, "calibrate", experiment)
    task = make_task(experiment, read_sources(experiment, data), seed).changed(method=name)
    task = prepare(replace(task, progress=progress or task.progress))
    if covariance is not None:
        task = with_covariance(task, numbers(covariance, "covariance"), "covariance")
    result = Calibration.completing(run_method(task))
    if output:
        output.write(result_files(experiment, result))
    return result


def make_task(experiment: Experiment, records: Sequence[Record], seed: int = 0) -> Task:
    """It has yet to be prepared."""
    settings = experiment.settings
    task = Task(experiment.prior, tuple(records), experiment.noise, settings.calibration, seed, settings.tracker)
    return replace(task, quantities=experiment.quantities, data=settings.data, defaults=settings.actions.start)


def read_sources(experiment: Experiment, data: Any) -> list[Record]:
    """The tests in one source or several, in their order."""
    several = isinstance(data, list) or (isinstance(data, tuple) and all(map(_is_source, data)))
    sources, settings = list(data) if several else [data], experiment.settings
    if not sources:
        raise UserError("data: there is none. Give at least one file.")
    paths = [source for source in sources if isinstance(source, str | os.PathLike)]
    read = partial(read_tests, model=experiment.model, settings=settings.data, defaults=settings.actions.start)
    records = read(paths)  # together, so that one error names all that is missing
    if len(paths) == len(sources):
        return records
    records = []
    for number, source in enumerate(sources, start=1):
        if isinstance(source, str | os.PathLike):
            records += read([source])
        elif isinstance(source, Record):
            records.append(source)
        elif isinstance(source, tuple) and len(source) == 2:
            records.append(record_from_arrays(experiment.model, *source, source=f"test {number}"))
        else:
            raise UserError(f"data: test {number} should be a file, or a tuple (inputs, readings).")
    return records


def claim_results(out: str | Path, command: str, experiment: Experiment, *others: str) -> Output:
    return claim_folder(out, command, *RESULTS, *others).require_free(experiment.as_files())


def result_files(
    experiment: Experiment, result: Calibration, sections: Sequence["ReportSection"] = ()
) -> dict[str, bytes | str]:
    """`sections` are added to the report."""
    from doe_rl.reporting.calibration_report import next_specimen_section, render_report

    forecast, following = result.forecast, next_experiment(experiment, result.mode)
    prediction = {"outlook": asdict(forecast.outlook), "notes": forecast.notes}
    content = {"experiment": experiment.name, **result.summary(), "prediction": prediction}
    files = {"fit.csv": _fit_table(result), **following.experiment.as_files("posterior.toml")}
    if result.samples is not None:
        header = [heading(item.name, item.unit) for item in experiment.prior.parameters]
        draws = np.column_stack([result.samples[name] for name in experiment.parameter_names])
        files["samples.csv"] = csv_text(header, draws.tolist())
    for name, write in result.files.items():
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch, name))
            files[name] = Path(scratch, name).read_bytes()
    sections = [*sections, next_specimen_section(following.experiment.prior, [*following.notes, *following.warnings])]
    files["report.html"] = render_report(experiment.name, result, sections)
    return {**files, "calibration.json": json_text("calibration", content)}


def _fit_table(result: Calibration) -> str:
    task, model = result.task, result.task.model
    fitted = sorted({series.output for series in task.series})
    header = ["test", *(heading(item.name, item.unit) for item in model.inputs)]
    for kind in ("measured", "fitted"):
        header += [heading(f"{kind} {model.outputs[index].name}", model.outputs[index].unit) for index in fitted]
    rows = (
        [number, *row]
        for number, (record, curve) in enumerate(zip(task.records, result.curves, strict=True), start=1)
        for row in np.hstack([record.inputs, record.readings[:, fitted], curve[:, fitted]]).tolist()
    )
    return csv_text(header, rows)


def _is_source(item: Any) -> bool:
    return isinstance(item, str | os.PathLike | Record) or is_pair(item)
