"""The `exact-grappa` command: finds the subcommands, and turns failures into exit statuses."""

import pkgutil
import signal
import sys
import traceback
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from exact_grappa.cli import commands
from exact_grappa.cli.help import Command, Commands
from exact_grappa.common.errors import UsageError, describe
from exact_grappa.version import VERSION

_VERBOSE = "--verbose"


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"exact-grappa {VERSION}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option(_VERBOSE, help="Add the traceback to a failure. Goes anywhere.")
    ] = False,
) -> None:
    """GRAPPA reconstruction with exact g-factor maps. Research software, not a medical device."""


def _application(first_word: str = "") -> typer.Typer:
    """Return the program. If its first word names a command, the others need not be loaded."""
    application = typer.Typer(
        cls=Commands,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_options)
    modules = {m.name.replace("_", "-"): m.name for m in pkgutil.iter_modules(commands.__path__)}
    for name in [first_word] if first_word in modules else modules:
        command = import_module(f"{commands.__name__}.{modules[name]}").command
        application.command(name, cls=Command)(command)
    return application


def _terminate(number: int, _: object) -> None:
    sys.exit(128 + number)  # Unwinding removes partial outputs.


def _hide_developers_warnings() -> None:
    """Hide deprecations, as Python does. No filter would last: ismrmrd turns them all on."""
    show = warnings.showwarning

    def show_to_user(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, DeprecationWarning | PendingDeprecationWarning):
            show(message, category, *where)

    warnings.showwarning = show_to_user  # type: ignore[assignment]


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit: 0 done, 1 the data or the peer failed, 2 wrong usage."""
    arguments = sys.argv[1:] if arguments is None else arguments
    signal.signal(signal.SIGTERM, _terminate)
    if _VERBOSE not in arguments:
        _hide_developers_warnings()
    words = [word for word in arguments if word != _VERBOSE]
    try:
        _application(*words[:1])(words, prog_name="exact-grappa")
    except Exception as error:
        if _VERBOSE in arguments:
            traceback.print_exc()
        print(f"error: {describe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
