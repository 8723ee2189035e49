"""A model's files, as they were when it was loaded."""

import hashlib
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from doe_rl.support.errors import UserError


class ScratchFolder:
    """A private temporary folder that lasts as long as this object."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="doe-rl-"))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked copy
        shutil.rmtree(path, ignore_errors=True)


def fingerprint(table: Mapping[str, Any]) -> str:
    """A digest of a `[model]` table and the content of its files, wherever they stand."""

    def content(path: Any) -> Any:
        return [Path(path).name, hashlib.sha256(_read(path)).hexdigest()] if isinstance(path, str) else path

    files = table.get("files", [])
    described = {**table, "file": content(table.get("file"))}
    described["files"] = [content(path) for path in files] if isinstance(files, list) else files
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode()).hexdigest()


def take_snapshot(paths: Iterable[str]) -> ScratchFolder:
    """A private folder with only these files.

    Code runs from there, so an edit cannot change a run halfway, and a file that was not listed is missed at once
    rather than on the lab's computer.
    """
    folder = ScratchFolder()
    for path in paths:
        if (copy := folder.path / Path(path).name).exists():
            raise UserError(f"two of its files are called {copy.name}. Rename one.")
        copy.write_bytes(_read(path))
    return folder


def _read(path: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise UserError(f"{path}: cannot read ({error.strerror}). Check the path.") from None
