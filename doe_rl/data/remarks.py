"""What the reader tells the user about one record."""

from dataclasses import dataclass, field

from doe_rl.support.errors import UserError


class NotThisTableError(UserError):
    """A sheet lacks the table or the columns sought, so another sheet may have them."""


@dataclass
class Remarks:
    """Notes say what was done. Warnings say what may be wrong, and name their file since they are shown alone."""

    source: str
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)

    def warn(self, text: str) -> None:
        if (warning := f"{self.source}: {text}") not in self.warnings:
            self.warnings.append(warning)

    def error(self, text: str) -> UserError:
        return UserError(f"{self.source}: {text}")

    def branch(self, label: str) -> "Remarks":
        """A copy to continue for one of several records in a file."""
        return Remarks(f"{self.source} ({label})" if label else self.source, [*self.notes], [*self.warnings])
