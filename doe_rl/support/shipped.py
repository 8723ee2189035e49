"""The experiment, agent and rig files that come with the package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from doe_rl.support.errors import UserError, suggest

Shelf = Literal["envs", "agents", "rigs"]
_KINDS = {"envs": "experiment", "agents": "agent", "rigs": "rig"}
_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_files(shelf: Shelf) -> dict[str, Path]:
    """TOML files by name. A wheel carries them inside the package; a checkout has them beside it."""
    home = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent
    return {path.stem: path for path in sorted((home / shelf).glob("*.toml"), key=lambda path: path.stem)}


def locate(source: str | Path, shelf: Shelf, *, also: Sequence[str] = ()) -> Path:
    """The file meant by a shipped name or a path. `also` adds to the suggestions."""
    shipped = shipped_files(shelf)
    if isinstance(source, str) and source in shipped:
        return shipped[source]
    path = Path(source)
    if path.is_file():
        return path
    remedy = "Check the path." if path.suffix else suggest(str(source), [*also, *shipped])
    raise UserError(f"'{source}' is neither a shipped {_KINDS[shelf]} nor a file. {remedy}")
