"""Why a test ends."""

from typing import Literal

Reason = Literal["complete", "precise", "broke", "limit", "refused", "fault", "interrupted"]
# After these the specimen is not loaded again; the others can be resumed.
FINAL = ("complete", "precise", "broke", "limit")
ORDERLY = ("complete", "precise", "broke")


class Ending(Exception):
    """Stop the rig now. `values` is the reading that gave cause, if one did."""

    def __init__(self, reason: Reason, message: str, values: dict[str, float] | None = None) -> None:
        super().__init__(message)
        self.reason, self.message, self.values = reason, message, values


class Fault(Ending):
    """The link, the driver or the disk failed, or the rig did not do as it was told."""

    def __init__(self, message: str, values: dict[str, float] | None = None) -> None:
        super().__init__("fault", message, values)
