"""Lab files as the inputs and readings of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from doe_rl.data import cleaning, measures, metadata, units
from doe_rl.data.columns import DIVIDED, Match, Matcher, describe, undivided_unit
from doe_rl.data.remarks import NotThisTableError, Remarks
from doe_rl.data.series import Series, choose_series, split_series
from doe_rl.data.settings import DataSettings, roles_in
from doe_rl.data.sheets import Sheet, choose_sheet, read_sheets
from doe_rl.data.table import Table, filled_rows, find_table
from doe_rl.data.unlabelled import assume_units
from doe_rl.data.vocabulary import ROLES, likeness, words
from doe_rl.models.base import Model
from doe_rl.support.arrays import Floats
from doe_rl.support.errors import UserError, require_known

_METADATA_SHEET_ROWS = 100


@dataclass(frozen=True)
class Record:
    """One test: `inputs` [T, I] and `readings` [T, O] in the model's units, NaN where an output is absent.

    `notes` say which columns and units were taken and which rows were dropped; `warnings` say what may be wrong.
    """

    inputs: Floats
    readings: Floats
    source: str
    notes: list[str]
    warnings: list[str]


def read_records(
    path: str | Path, model: Model, settings: DataSettings, *, defaults: Mapping[str, float] | None = None
) -> list[Record]:
    """The tests in a lab file. `defaults` gives values for inputs that the file does not state."""
    return _Reader(Path(path), model, settings, defaults or {}, model.output_names).read()


def read_inputs(
    path: str | Path, model: Model, settings: DataSettings, *, defaults: Mapping[str, float] | None = None
) -> Record:
    """A loading table. Any outputs in it are ignored, and `readings` is all NaN."""
    first, *others = _Reader(Path(path), model, settings, defaults or {}, []).read()
    if others:
        raise UserError(f"{path}: holds {len(others) + 1} loadings. Choose one with --set data.series=NUMBER.")
    return first


@dataclass(frozen=True)
class _Reader:
    path: Path
    model: Model
    settings: DataSettings
    defaults: Mapping[str, float]
    outputs: list[str]

    @property
    def channels(self) -> dict[str, str]:
        return {channel.name: channel.unit for channel in (*self.model.inputs, *self.model.outputs)}

    def read(self) -> list[Record]:
        self._check_roles()
        sheets = read_sheets(self.path, self.settings)
        wanted = sheets if self.settings.sheet is None else [choose_sheet(self.path, sheets, self.settings.sheet)]
        outcomes: dict[str, list[Record] | UserError] = {}
        misses = []
        for sheet in wanted:
            try:
                outcomes[sheet.name] = self._read_sheet(sheet, [other for other in sheets if other is not sheet])
            except NotThisTableError as error:
                misses.append((len(sheet.rows), error))
            except UserError as error:
                outcomes[sheet.name] = error
        if len(outcomes) > 1:
            names = ", ".join(f"'{name}'" for name in outcomes)
            raise UserError(f"{self.path}: the sheets {names} all hold data. Choose with --set data.sheet=NAME.")
        if not outcomes:
            raise max(misses, key=lambda miss: miss[0])[1] if misses else UserError(f"{self.path}: has no sheets.")
        (outcome,) = outcomes.values()
        if isinstance(outcome, UserError):
            raise outcome
        return outcome

    def _check_roles(self) -> None:
        settings, channels = self.settings, self.channels
        undivided = [DIVIDED[role][0] for role in channels if role in DIVIDED]
        require_known(settings.columns, [*channels, *undivided], where="--column", kind="role")
        require_known(settings.constants, self.model.input_names, where="data.constants", kind="input")
        for key, roles in (
            ("flip", roles_in(settings.flip)),
            ("zero", roles_in(settings.zero)),
            ("keep", [*settings.keep]),
        ):
            require_known(roles, channels, where=f"data.{key}", kind="role")

    def _is_known(self, heading: str) -> bool:
        name = units.split_heading(heading)[0]
        chosen = [words(str(choice).partition(":")[0]) for choice in self.settings.columns.values()]
        if words(heading) in chosen or words(name) in chosen:
            return True
        return name in self.channels or (
            name not in ("s", "W") and any(likeness(name, role) for role in (*self.channels, *ROLES))
        )

    def _read_sheet(self, sheet: Sheet, others: list[Sheet]) -> list[Record]:
        remarks = Remarks(f"{self.path}, sheet '{sheet.name}'" if others else str(self.path))
        table = find_table(sheet, self.settings, self._is_known, remarks)
        for other in others:
            if len(other.rows) <= _METADATA_SHEET_ROWS:
                table.metadata.extend(filled_rows(other, range(len(other.rows)), _METADATA_SHEET_ROWS).values())
        every_series = split_series(table.columns, self.settings)
        # Series with the same headings share their units, whichever of them is chosen.
        first = self._match(self._matcher(table, every_series[0], remarks.branch("")))[0]
        assumed = assume_units(first, self.channels, str(table.metadata), remarks)
        return [
            self._record(self._matcher(table, series, remarks.branch(", ".join(series.labels))), assumed)
            for series in choose_series(every_series, self.settings.series, remarks)
        ]

    def _matcher(self, table: Table, series: Series, remarks: Remarks) -> Matcher:
        return Matcher(table, series.columns, self.channels, remarks)

    def _match(self, matcher: Matcher) -> tuple[dict[str, Match], dict[str, metadata.Stated]]:
        """The columns found, and the inputs that are constant for want of one."""
        channels, inputs, every_column = self.channels, self.model.input_names, matcher.columns
        roles = [role for role in (*inputs, *self.outputs) if role not in self.settings.constants]
        choices = {role: self._choice(role) for role in roles}
        if len(every_column) == len(roles) == 1 and not every_column[0].heading:
            choices[roles[0]] = choices[roles[0]] or str(every_column[0].number)
        found = {role: matcher.chosen(role, choice, channels[role]) for role, choice in choices.items() if choice}
        for role, match in found.items():
            if role not in self.settings.columns and role in DIVIDED and DIVIDED[role][0] in self.settings.columns:
                found[role] = replace(match, undivided=match.undivided or match.unit is None)
        # Once an output is named, another that is unclear is left out, or choosing one of many channels could not work.
        named = bool(found.keys() & set(self.outputs))
        for role in roles:
            if role not in found and (
                match := matcher.by_name(role, channels[role], optional=named and role in self.outputs)
            ):
                found[role] = match
        constants = {}
        for role in inputs:
            if role in found:
                continue
            if stated := self._stated(role, matcher, found):
                constants[role] = stated
            elif match := matcher.by_unit(role, channels[role]):
                found[role] = match
            elif role in self.defaults:
                constants[role] = metadata.Stated(
                    self.defaults[role], f"the default; --set data.constants.{role}=VALUE changes it"
                )
        for role in self.outputs:
            if not found.keys() & set(self.outputs) and (match := matcher.by_unit(role, channels[role])):
                found[role] = match
        missing = [role for role in inputs if role not in found and role not in constants]
        if self.outputs and not found.keys() & set(self.outputs):
            missing.append(" or ".join(self.outputs))
        if missing or not found:
            firsts = [role.split(" or ")[0] for role in missing or inputs]
            options = " ".join(f"--column {role}=HEADER{':UNIT' * bool(channels[role])}" for role in firsts[:3])
            raise NotThisTableError(
                f"{matcher.remarks.source}: found no column for {', '.join(missing or inputs)}. {describe(every_column)} "
                f"Add {options}, where HEADER is a name or a number."
            )
        return {role: found[role] for role in roles if role in found}, constants

    def _choice(self, role: str) -> str:
        columns = self.settings.columns
        if role not in columns and undivided_unit(role, self.channels[role]) and DIVIDED[role][0] not in self.channels:
            role = DIVIDED[role][0]
        return str(columns.get(role, ""))

    def _stated(self, role: str, matcher: Matcher, found: dict[str, Match]) -> metadata.Stated | None:
        unit, option = self.channels[role], f"data.constants.{role}"
        if role in self.settings.constants:
            value = metadata.from_setting(f"constants.{role}", self.settings.constants[role], unit, matcher.remarks)
            return metadata.Stated(value, option)
        is_temperature = role == "temperature" and units.compatible(unit, "K")
        if not is_temperature and role not in self.defaults:
            return None  # a 'Max strain' or 'Test time' in the metadata is no loading
        headings = [match.column.heading for match in found.values()]
        labels = [label for match in found.values() for label in match.column.labels[::-1]]
        in_header = metadata.temperature_in([*headings, *labels], unit) if is_temperature else None
        return in_header or metadata.look_up(matcher.table, role, unit, option, matcher.remarks)

    def _record(self, matcher: Matcher, assumed: dict[str, str]) -> Record:
        settings, table, remarks, inputs = self.settings, matcher.table, matcher.remarks, self.model.input_names
        found, constants = self._match(matcher)
        if unsettled := {role: match for role, match in found.items() if match.unit is None and role not in assumed}:
            assumed = assumed | assume_units(unsettled, self.channels, "", remarks)
        values = {
            role: measures.in_model_units(
                role, match, assumed[role] if match.unit is None else match.unit, matcher, settings
            )
            for role, match in found.items()
        }
        for role, stated in constants.items():
            remarks.note(f"{role}: {stated.value:g} {self.channels[role]} throughout, from {stated.origin}.")
        for role in values.keys() & roles_in(settings.flip):
            values[role] = -values[role]
            remarks.note(f"{role}: sign reversed.")
        rows = cleaning.Rows(values, table.lines, remarks)
        cleaning.drop_incomplete(
            rows,
            table,
            found,
            [role for role in inputs if role in found],
            [role for role in self.outputs if role in found],
        )
        if "time" in found and "time" in inputs:
            cleaning.order_in_time(rows)
        cleaning.trim(rows, settings)
        measures.make_true(rows, found, matcher, settings)
        measures.check_plausibility(rows.values, self.channels, remarks)
        filled = {role: np.full(len(rows.lines), stated.value) for role, stated in constants.items()} | rows.values
        absent = np.full(len(rows.lines), np.nan)
        return Record(
            inputs=np.column_stack([filled[role] for role in inputs]),
            readings=np.column_stack([filled.get(role, absent) for role in self.model.output_names]),
            source=remarks.source,
            notes=remarks.notes,
            warnings=remarks.warnings,
        )
