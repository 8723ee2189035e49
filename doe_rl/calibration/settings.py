"""The `[calibration]` table of an experiment."""

from doe_rl.support.settings import Section


class CalibrationSettings(Section):
    method: str = "trust-region"
