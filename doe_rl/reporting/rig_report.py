"""The part of a calibration's report that tells how the test went on the rig."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from doe_rl.reporting.calibration_report import ReportSection
from doe_rl.rig.history import History
from doe_rl.rig.session import Session


def rig_section(session: Session, paragraphs: Sequence[str]) -> ReportSection:
    rows = [
        (f"{datetime.fromtimestamp(record['at'], UTC):%Y-%m-%d %H:%M:%S}", record["event"], _remark(record))
        for record in session.history.journal.records
        if record["event"] not in ("command", "reading")
    ]
    figures = [_plot_channels(session.history), _plot_widths(session)]
    return ReportSection("The test", paragraphs, ["time (UTC)", "event", "remark"], rows, figures)


def _remark(record: dict) -> str:
    return f"reading {record['step']}" if record["event"] == "correction" else record.get("message", "")


def _plot_channels(history: History) -> Figure:
    """What the rig read, in its own units, with the set-points and the limits."""
    setup, steps = history.setup, np.arange(1, len(history.readings) + 1)
    names = [*setup.axes, *setup.sensors]
    figure = Figure(figsize=(8.0, 0.6 + 1.6 * len(names)), layout="constrained")
    for axes, name in zip(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0], names, strict=True):
        if name in setup.axes:
            told = [command["setpoints"][name] for command in history.commands[: len(steps)]]
            axes.plot(steps, told, color="0.6", label="set-point")
        axes.plot(steps, [values[name] for values in history.readings], ".", label="reading")
        for limit in filter(np.isfinite, setup.channels[name].limits or []):
            axes.axhline(limit, color="tab:red", linestyle="--", linewidth=0.8)
        axes.set_ylabel(f"{name} [{setup.channels[name].unit or '-'}]", parse_math=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set_title("Readings (dots), set-points (grey) and limits (red)", fontsize="medium")
    figure.axes[-1].set_xlabel("step")
    return figure


def _plot_widths(session: Session) -> Figure:
    figure = Figure(figsize=(8.0, 3.2), layout="constrained")
    axes = figure.subplots()
    for name in session.belief.widths:
        axes.semilogy([widths[name] for widths in session.widths_so_far], label=name)
    axes.set(xlabel="decision", ylabel="live interval over the prior's")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    for text in figure.legend(loc="outside right upper", frameon=False, ncols=1 + len(axes.lines) // 12).get_texts():
        text.set_parse_math(False)
    return figure
