"""Write the manual's tables of keys and flags from the settings classes and the commands.

A page asks for a table with a line `<!-- keys: doe_rl.MODULE.CLASS -->`, and the table below that line is replaced.
Names after the class choose its fields, and names after a minus leave them out.
"""

import ast
import functools
import inspect
import itertools
import json
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import typer
from pydantic.fields import FieldInfo

from doe_rl.cli.app import build_app
from doe_rl.support.settings import Section

DOCS = Path(__file__).resolve().parents[1] / "docs"
TABLE = re.compile(r"^(<!-- keys: (.+) -->)\n+(?:\|.*\n)*\n*", re.MULTILINE)
GUARD = 1000  # a limit from here up only catches slips, and its own message states it
SHARED = ("--set", "--json", "--seed", "--column", "--scheduler", "--trust-code")
COMMANDS = """# Commands

<!-- `make reference` writes this page from the commands' own help. -->

`doe-rl COMMAND --help` prints the same. `EXPERIMENT` is a shipped name, an [experiment file](experiments.md) or a run
folder. A mistake of yours ends with one message and the exit status 2. These options are shared:
"""


@functools.cache
def explanations(section: type[Section]) -> dict[str, str]:
    """The string under each field of the class and of its bases."""
    found = {}
    for base in reversed(section.__mro__[: section.__mro__.index(Section)]):
        for field, below in itertools.pairwise(ast.parse(inspect.getsource(base)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                found[field.target.id] = " ".join(below.value.value.split())
    return found


def parts(annotation: Any) -> Iterator[Any]:
    """The annotation, and the members and constraints of its unions."""
    yield annotation
    if isinstance(annotation, FieldInfo):
        yield from annotation.metadata
    elif typing.get_origin(annotation) not in (list, dict, typing.Literal):
        for argument in typing.get_args(annotation):
            yield from parts(argument)


def allowed(field: FieldInfo, text: str) -> Iterator[str]:
    for part in (*field.metadata, *parts(field.annotation)):
        if typing.get_origin(part) is typing.Literal:
            words = [choice for choice in typing.get_args(part) if isinstance(choice, str) and choice[0].isalpha()]
            if not all(re.search(f'[`"]{word}[`"]', text) for word in words):
                yield "One of " + ", ".join(f"`{word}`" for word in words) + "."
        elif (most := getattr(part, "le", 1)) != 1 and most < GUARD:  # a share is at most 1 as a matter of course
            yield f"At most {most:g}."
        elif 2 < (most := getattr(part, "max_length", 0) or 0) < GUARD:
            yield f"At most {most} {'characters' if str in parts(field.annotation) else 'entries'}."


def shown(value: Any) -> str:
    return re.sub(r"(?<=\d)\.0\b|(?<=e-)0", "", f"`{json.dumps(value)}`")


def key_rows(section: type[Section], chosen: list[str], prefix: str = "") -> Iterator[str]:
    only = [name for name in chosen if not name.startswith("-")]
    for name in only or section.model_fields:
        if f"-{name}" in chosen:
            continue
        field, text = section.model_fields[name], explanations(section).get(name)
        inner = [part for part in parts(field.annotation) if inspect.isclass(part) and issubclass(part, Section)]
        if text is None and inner:
            yield from key_rows(inner[0], [], f"{prefix}{name}.")
            continue
        assert text, f"{section.__name__}.{name} needs a string below it that explains it."
        value = None if field.is_required() else field.get_default(call_default_factory=True)
        unshown = value in (None, "", [], {}) or isinstance(value, Section) or "by default" in text
        default = "" if unshown else shown(value)
        default = "required" if field.is_required() and not prefix and "default" not in text else default
        yield f"| `{prefix}{field.alias or name}` | {default} | {' '.join([text, *allowed(field, text)])} |"


def key_table(marker: re.Match[str]) -> str:
    name, *chosen = marker[2].split()
    rows = key_rows(resolve_name(name), chosen)
    return "\n".join([marker[1], "", "| key | default | meaning |", "|---|---|---|", *rows, "", ""])


def flag_line(option: Any) -> str:
    names = " / ".join([*option.opts, *option.secondary_opts])
    default = "" if option.is_flag or option.default is None else f" Default: {option.default}."
    return f"- `{' '.join(filter(None, [names, option.metavar]))}`: {option.help}{default}"


def command_page() -> str:
    commands = typer.main.get_command(build_app()).commands
    shared = {option.opts[0]: option for option in commands["calibrate"].params if option.opts[0] in SHARED}
    lines = [COMMANDS, *(flag_line(shared[name]) for name in SHARED)]
    for name, command in sorted(commands.items()):
        listed = [item for item in command.params if not item.hidden]
        options = [item for item in listed if item.param_type_name == "option"]
        same = [item for item in options if item.opts[0] in SHARED and item.help == shared[item.opts[0]].help]
        usage = [item.metavar for item in listed if item not in options] + [f"[{item.opts[0]}]" for item in same]
        lines += ["", f"## {name}", "", f"`doe-rl {name} {' '.join(usage)}`", "", command.help, ""]
        lines += [flag_line(item) for item in options if item not in same]
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).rstrip() + "\n"


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    written = {page: TABLE.sub(key_table, page.read_text(encoding="utf-8")) for page in DOCS.rglob("*.md")}
    written = {page: text.rstrip() + "\n" for page, text in written.items()}
    return written | {DOCS / "reference/commands.md": command_page()}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
