"""The layout of the help pages.

Typer's own pages cut summaries short, show Python's types, and differ between its versions. The two
classes here replace the parts that do so. The texts come from the commands and from `Settings`.

Parameters, contexts and formatters are Click's objects. They are annotated as `Any`, because some
versions of Typer use the Click package and others bring their own copy.
"""

from dataclasses import fields
from enum import Enum
from typing import Any

from typer.core import TyperCommand, TyperGroup

from exact_grappa.common.settings import Settings, as_text

TASKS = {
    "Try it": ("demo", "simulate"),
    "From a scan to its maps": ("inspect", "replay", "convert", "gfactor"),
    "Look at a result": ("report", "stats", "export"),
    "Check and plan": ("verify", "plan", "coil", "experiments"),
    "Beside a scanner": ("serve", "send", "install-chains", "listen"),
}
"""The headings of the program's help, with their commands. Any other command is listed last."""
_FIRST_STEPS = (
    "exact-grappa replay scan.dat -o result.h5",
    "exact-grappa report result.h5 -o result.html",
)
"""The example at the top of the program's help."""

_Row = tuple[str, str]
"""One entry of a help page: what the user types, and what it does."""


class Command(TyperCommand):
    """One command, whose help also lists the settings if it takes `--set`."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Return the words of the usage line: the arguments, and then the required options."""
        parameters: list[Any] = self.params
        pieces = [_placeholder(argument) for argument in _visible(parameters, "argument")]
        for option in parameters:
            if option.param_type_name == "option" and option.required:
                shortest_name = min(option.opts, key=len)
                pieces.append(f"{shortest_name} {_placeholder(option)}")
        return [*pieces, "[OPTIONS]"]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the arguments, the options and the settings."""
        parameters = self.get_params(ctx)
        _write_section(formatter, "Arguments", _argument_rows(parameters))
        _write_section(formatter, "Options", _option_rows(parameters))
        if any("--set" in parameter.opts for parameter in parameters):
            _write_section(formatter, "Settings, for --set", _setting_rows())


class Program(TyperGroup):
    """The whole program, whose help groups the commands by task."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Show the way from a scan to a picture, and then the commands, settings and options."""
        with formatter.section("From a scan to a picture of g"):
            for line in _FIRST_STEPS:
                formatter.write_text(line)
        self._write_commands(formatter)
        settings_title = "Settings, for --set; `exact-grappa replay --help` has their values"
        with formatter.section(settings_title):
            formatter.write_text(", ".join(setting.name for setting in fields(Settings)))
        _write_section(formatter, "Options", _option_rows(self.get_params(ctx)))

    def _write_commands(self, formatter: Any) -> None:
        with_a_task = {name for names in TASKS.values() for name in names}
        without_a_task = [name for name in self.commands if name not in with_a_task]
        # One width for all the names lines up the summaries of different sections.
        width = max(len(name) for name in self.commands)
        for title, names in (*TASKS.items(), ("More", without_a_task)):
            rows = [
                (name.ljust(width), _summary(self.commands[name]))
                for name in names
                if name in self.commands
            ]
            _write_section(formatter, title, rows)


def _write_section(formatter: Any, title: str, rows: list[_Row]) -> None:
    if rows:
        with formatter.section(title):
            formatter.write_dl(rows)


def _help_text(command_or_parameter: Any) -> str:
    text = command_or_parameter.help
    return "" if text is None else text


def _summary(command: Any) -> str:
    first_paragraph, _, _ = _help_text(command).partition("\n\n")
    return first_paragraph


def _visible(parameters: list[Any], kind: str) -> list[Any]:
    """Return the parameters of one kind, "argument" or "option", that are not hidden."""
    return [
        parameter
        for parameter in parameters
        if parameter.param_type_name == kind and not parameter.hidden
    ]


def _placeholder(parameter: Any) -> str:
    """Return the word that stands for a parameter's value, such as DIR or N."""
    if parameter.metavar:
        return parameter.metavar
    if isinstance(parameter.default, Enum):
        return "|".join(choice.value for choice in type(parameter.default))
    if isinstance(parameter.default, int | float):
        return "N"
    return parameter.name.upper()


def _argument_rows(parameters: list[Any]) -> list[_Row]:
    arguments = _visible(parameters, "argument")
    return [(_placeholder(argument), _help_text(argument)) for argument in arguments]


def _option_rows(parameters: list[Any]) -> list[_Row]:
    return [_option_row(option) for option in _visible(parameters, "option")]


def _option_row(option: Any) -> _Row:
    names = ", ".join(sorted(option.opts, key=len))
    text = _help_text(option)
    if option.is_flag:
        return names, text
    if option.required:
        text += " [required]"
    elif isinstance(option.default, Enum):
        text += f" [default: {option.default.value}]"
    elif option.default is not None:
        text += f" [default: {option.default}]"
    if option.envvar:
        text += f" [or set {option.envvar}]"
    return f"{names} {_placeholder(option)}", text


def _setting_rows() -> list[_Row]:
    rows = []
    for setting in fields(Settings):
        valid = setting.metadata["valid"]
        if setting.default is None:
            # The word for None, such as `auto` or `off`, is the first of the valid values.
            default, _, _ = valid.partition(",")
        else:
            default = as_text(setting.default)
        rows.append((setting.name, f"{valid} [default: {default}]"))
    return rows
