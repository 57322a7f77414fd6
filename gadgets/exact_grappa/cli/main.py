"""The program `exact-grappa`: it finds the commands, runs one, and sets the exit status.

Commands report a failure by raising it. This module prints the failure as one line, and adds the
traceback only with `--verbose`.
"""

import io
import pkgutil
import signal
import sys
import traceback
import warnings
from importlib import import_module
from typing import Annotated, Any

import typer

from exact_grappa.cli import commands
from exact_grappa.cli.help import Command, Program
from exact_grappa.common.errors import UsageError, describe
from exact_grappa.version import VERSION

_VERBOSE = "--verbose"
"""This option may stand anywhere, so `main` takes it out before Typer reads the other words."""


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"exact-grappa {VERSION}")
        raise typer.Exit


def _program_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option(_VERBOSE, help="Add the traceback to a failure. Goes anywhere.")
    ] = False,
) -> None:
    """GRAPPA reconstruction with exact g-factor maps. Research software, not a medical device."""


def _application(first_word: str) -> typer.Typer:
    """Return the program. If the first word names a command, only that command is loaded."""
    application = typer.Typer(
        cls=Program,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    application.callback()(_program_options)

    module_names = {
        module.name.replace("_", "-"): module.name
        for module in pkgutil.iter_modules(commands.__path__)
    }
    if first_word in module_names:
        module_names = {first_word: module_names[first_word]}
    for command_name, module_name in module_names.items():
        module = import_module(f"{commands.__name__}.{module_name}")
        application.command(command_name, cls=Command)(module.command)
    return application


def _exit_on_signal(signal_number: int, _frame: object) -> None:
    """Exit with the shell's status for a signal. Unwinding the stack removes partial outputs."""
    sys.exit(128 + signal_number)


def _hide_deprecation_warnings() -> None:
    """Hide deprecations, as Python does. No filter would last: ismrmrd turns them all on."""
    show = warnings.showwarning

    def show_to_user(message: Warning | str, category: type[Warning], *location: Any) -> None:
        if not issubclass(category, DeprecationWarning | PendingDeprecationWarning):
            show(message, category, *location)

    warnings.showwarning = show_to_user  # type: ignore[assignment]


def _escape_what_cannot_be_encoded() -> None:
    """Let standard output escape characters that its encoding lacks, as standard error does.

    Redirected output on Windows has a code page, which may lack the letters of a file's name.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and exit: 0 done, 1 the data or the peer failed, 2 wrong usage.

    Args:
        arguments: The words after the program's name. By default they come from `sys.argv`.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    verbose = _VERBOSE in arguments
    signal.signal(signal.SIGTERM, _exit_on_signal)
    _escape_what_cannot_be_encoded()
    if not verbose:
        _hide_deprecation_warnings()
    words = [word for word in arguments if word != _VERBOSE]
    try:
        application = _application(first_word=words[0] if words else "")
        application(words, prog_name="exact-grappa")
    except Exception as error:
        if verbose:
            traceback.print_exc()
        print(f"error: {describe(error)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
