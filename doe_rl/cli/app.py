"""The `doe-rl` program: finds the commands, and turns a user's mistake into one message and status 2."""

import pkgutil
import sys
import warnings
from importlib import import_module

import typer

from doe_rl.cli import commands
from doe_rl.support.errors import UserError

_INTERRUPTED = 130


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Design material tests, run them, and calibrate the model.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help starts faster, and leaves brackets alone
    )
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name.replace("_", "-"))(import_module(f"{commands.__name__}.{module.name}").command)
    return app


def main(arguments: list[str] | None = None) -> None:
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        build_app()(arguments, prog_name="doe-rl")
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
