"""A model's files, as they were when it was loaded."""

import hashlib
import json
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from doe_rl.support.errors import UserError


def fingerprint(table: Mapping[str, Any]) -> str:
    """A digest of a `[model]` table and the content of its files, wherever they stand."""

    def content(path: Any) -> Any:
        return [Path(path).name, hashlib.sha256(_read(path)).hexdigest()] if isinstance(path, str) else path

    files = table.get("files", [])
    described = {**table, "file": content(table.get("file"))}
    described["files"] = [content(path) for path in files] if isinstance(files, list) else files
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()


def take_snapshot(paths: Iterable[str]) -> tempfile.TemporaryDirectory[str]:
    """A private folder with only these files.

    Code runs from there, so an edit cannot change a run halfway, and a file that was not listed is missed at once
    rather than on the lab's computer.
    """
    folder = tempfile.TemporaryDirectory(prefix="doe-rl-", ignore_cleanup_errors=True)
    for path in paths:
        if (copy := Path(folder.name) / Path(path).name).exists():
            folder.cleanup()
            raise UserError(f"two of its files are called {copy.name}. Rename one.")
        copy.write_bytes(_read(path))
    return folder


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise UserError(f"{path}: cannot read ({error.strerror}). Check the path.") from None
