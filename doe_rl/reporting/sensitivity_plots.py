"""The figures of a sensitivity analysis."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from doe_rl.calibration.uncertainty.screening import Loading, Sensitivity
from doe_rl.support.arrays import Floats, as_floats
from doe_rl.support.tables import heading


def plot_means(result: Sensitivity) -> Figure:
    names, sobol = result.prior.names, result.sobol
    figure = Figure(figsize=(7.0, 1.6 + 0.45 * len(names)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(names))
    axes.barh(places - 0.2, sobol.mean_first.value, 0.4, xerr=sobol.mean_first.margin, label="first order, mean")
    axes.barh(places + 0.2, sobol.mean_total.value, 0.4, xerr=sobol.mean_total.margin, label="total, mean")
    axes.plot(result.peaks, places + 0.2, "d", color="black", clip_on=False, label="total, peak")
    axes.set_yticks(places, [name + " (fixed)" * (name in result.uninfluential) for name in names], parse_math=False)
    axes.invert_yaxis()
    axes.set_xlabel("Sobol index, with its 95 % interval")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_test(result: Sensitivity, test: Loading) -> Figure:
    """Each output's indices and correlations along one test."""
    model, sobol = result.prior.model, result.sobol
    panels = {
        "first-order index": sobol.first,
        "total index": sobol.total,
        "Spearman's rho": (result.spearman.rho, np.zeros_like(result.spearman.rho)),
    }
    varying = np.flatnonzero(~np.isnan(sobol.total.value[0, test.place]).all(axis=0)).tolist() or [0]
    figure = Figure(figsize=(12.0, 1.4 + 2.2 * len(varying)), layout="constrained")
    figure.suptitle(test.name, parse_math=False)
    grid = figure.subplots(len(varying), len(panels), squeeze=False, sharex=True, sharey="col")
    abscissa, label = _abscissa(result, test)
    for output, line in zip(varying, grid, strict=True):
        line[0].set_ylabel(model.output_names[result.outputs[output]], parse_math=False)
        for axes, (values, margins) in zip(line, panels.values(), strict=True):
            for index in range(len(result.prior)):
                value, margin = values[index, test.place, output], margins[index, test.place, output]
                colour, dashes = colormaps["tab10"](index % 10), ("-", "--", ":")[index // 10 % 3]
                axes.plot(abscissa, value, color=colour, linestyle=dashes, marker="." if len(value) < 40 else "")
                axes.fill_between(abscissa, value - margin, value + margin, color=colour, alpha=0.15, linewidth=0)
    for title, top, bottom in zip(panels, grid[0], grid[-1], strict=True):
        top.set_title(title, fontsize="medium")
        bottom.set_xlabel(label, parse_math=False)
    legend = figure.legend(grid[0, 0].lines, result.prior.names, loc="outside lower center", ncols=8, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def _abscissa(result: Sensitivity, test: Loading) -> tuple[Floats, str]:
    """An input that rises throughout, such as the time, or else the row."""
    for channel, values in zip(result.prior.model.inputs, test.inputs[test.rows].T, strict=True):
        if (np.diff(values) > 0.0).all():
            return values, heading(channel.name, channel.unit)
    return as_floats(test.rows + 1), "row"
