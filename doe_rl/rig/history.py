"""What a journal says has happened. A running test and a resumed one both know only this.

start       the request, the rig, the tare and the reading of the fresh specimen
command     a step's action and set-points, before they are sent
reading     what the rig read at the end of that step
correction  an operator's new values for an earlier reading
resume      the rig file as it now is, and the reading that the position was checked by
end         why the rig was stopped, and whether it confirmed that
"""

import math
from datetime import UTC, datetime

import numpy as np

from doe_rl.rig.endings import FINAL
from doe_rl.rig.journal import Journal, Record
from doe_rl.rig.setup import Setup, Values
from doe_rl.support.arrays import Floats
from doe_rl.support.tables import csv_text, heading


class History:
    def __init__(self, journal: Journal, setup: Setup) -> None:
        self.journal, self.setup = journal, setup
        self.commands: list[Record] = []
        self.readings: list[Values] = []
        self.warnings: list[str] = []
        self.ending: Record | None = None
        self._first: Values = {}
        self._rows: list[tuple[Floats, Floats]] = []
        for record in journal.records:
            self._take(record)

    def record(self, event: str, **content: object) -> None:
        count = len(self.journal.records)
        try:
            self.journal.append(event, **content)
        finally:  # an interrupt is raised just after a record is safe
            for record in self.journal.records[count:]:
                self._take(record)

    @property
    def begun(self) -> bool:
        return bool(self.journal.records)

    @property
    def over(self) -> bool:
        return self.ending is not None and self.ending["reason"] in FINAL

    @property
    def pending(self) -> Record | None:
        """The command that has no reading yet. It may or may not have reached the rig."""
        return self.commands[-1] if len(self.commands) > len(self.readings) else None

    @property
    def latest(self) -> Values:
        return self.readings[-1] if self.readings else self._first

    def arrays(self) -> tuple[Floats, Floats]:
        """Inputs achieved [T, I] and readings [T, O], in the model's units."""
        model, count = self.setup.experiment.model, len(self._rows)
        inputs, readings = np.zeros((count, len(model.inputs))), np.zeros((count, len(model.outputs)))
        if count:
            inputs[:], readings[:] = zip(*self._rows, strict=True)
        return inputs, readings

    def data_table(self) -> str:
        """The steps' readings in the model's units, as `calibrate` reads them."""
        model, (inputs, readings) = self.setup.experiment.model, self.arrays()
        kept = [model.output_names.index(name) for name in self.setup.sensors]
        header = [heading(item.name, item.unit or "-") for item in (*model.inputs, *(model.outputs[i] for i in kept))]
        return csv_text(header, map(_cells, np.hstack([inputs, readings[:, kept]]).tolist()))

    def raw_table(self) -> str:
        """Every reading in the rig's units, with those that checked or stopped the test."""
        channels = self.setup.channels
        rows = [
            [
                datetime.fromtimestamp(record["at"], UTC).isoformat(timespec="milliseconds"),
                record.get("reason", record["event"]),
                record.get("step", ""),
                *_cells([_values(record).get(name, math.nan) for name in channels]),
            ]
            for record in self.journal.records
            if record.get("values")
        ]
        return csv_text(["when", "event", "step", *(heading(n, item.unit) for n, item in channels.items())], rows)

    def _take(self, record: Record) -> None:
        self.warnings += record.get("warnings", [])
        match record["event"]:
            case "start":
                self.setup.zero, self._first = record["zero"], _values(record)
            case "command":
                self.commands.append(record)
            case "reading":
                self.readings.append(_values(record))
                self._rows.append(self.setup.to_model(self.readings[-1]))
            case "correction":
                index = record["step"] - 1
                self.readings[index] = self.readings[index] | _values(record)
                self._rows[index] = self.setup.to_model(self.readings[index])
            case "resume":
                self.ending = None
            case "end" if self.ending and self.over:  # a later try at the safe-stop does not reopen the test
                self.ending = self.ending | {"stopped": record["stopped"]}
            case "end":
                self.ending = record


def _values(record: Record) -> Values:
    return {name: math.nan if value is None else value for name, value in record["values"].items()}


def _cells(row: list[float]) -> list[object]:
    return ["" if math.isnan(value) else value for value in row]
