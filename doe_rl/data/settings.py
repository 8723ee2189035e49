"""The `[data]` table of an experiment: how to read its lab files."""

from doe_rl.support.settings import Section


class DataSettings(Section):
    columns: dict[str, str] = {}  # noqa: RUF012
