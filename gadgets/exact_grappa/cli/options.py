"""The arguments and options that several commands share, and the parsing of their values.

Each alias here annotates a parameter of a command, and gives Typer its name and its help.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from exact_grappa.common.errors import UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.hosts.chain import Chain

SCAN_FORMATS = "ISMRMRD, Siemens .dat, fastMRI or BART .cfl; - reads an ISMRMRD stream."
"""The formats of a raw scan, as the help lists them."""

RawScan = Annotated[Path, typer.Argument(metavar="SCAN", help=f"A raw scan: {SCAN_FORMATS}")]
ResultFile = Annotated[
    Path, typer.Argument(metavar="RESULT.h5", help="A result of replay or send.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing output.")]
ChainName = Annotated[
    str, typer.Option("--chain", metavar="NAME_OR_XML", help="A packaged chain, or a chain file.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="A setting, such as kernel=3x5x5. Repeatable."),
]
NoiseFile = Annotated[
    Path | None, typer.Option("--noise", metavar="SCAN", help="A separate noise measurement.")
]
SequenceFile = Annotated[
    Path | None,
    typer.Option("--seq", metavar="FILE.seq", help="The sequence of a Pulseq scan."),
]


def parse_assignments(assignments: list[str] | None) -> dict[str, str]:
    """Return the KEY=VALUE words of `--set` as a dictionary. The values are not yet checked."""
    if assignments is None:
        return {}
    values = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise UsageError(
                f"--set takes KEY=VALUE, such as kernel=3x5x5, not {quoted(assignment)}"
            )
        values[name.strip()] = value
    return values


def output_named_once(by_own_name: Path | None, by_option: Path | None) -> Path | None:
    """Return an output that can be named in two ways, or None. Refuse both ways at once.

    Args:
        by_own_name: The output as the command's own argument or option names it.
        by_option: The output as `-o` names it.
    """
    if by_own_name is None:
        return by_option
    if by_option is not None:
        raise UsageError("the output is named twice; leave out -o, or the other name")
    return by_own_name


def chosen_chain(name: str, assignments: list[str] | None) -> "Chain":
    """Return the chain of gadgets that `--chain` names, with the settings of `--set` applied."""
    from exact_grappa.hosts.chain import find_chain, read_chain

    return read_chain(find_chain(name)).with_settings(parse_assignments(assignments))


def chosen_properties(name: str, assignments: list[str] | None) -> dict[str, str]:
    """Return the settings of `chosen_chain`, for a command that does not run its gadgets."""
    from exact_grappa.cli.terminal import report
    from exact_grappa.common.diagnostics import warning

    chain = chosen_chain(name, assignments)
    for step in chain.steps():
        if step.own:
            text = (
                f"the gadget {quoted(step.gadget)} is not run here, so what it changes is not "
                "examined; only replay and serve run it"
            )
            report(warning("own-gadget-not-run", text))
    return chain.properties()


def parse_sizes(text: str, option: str, form: str) -> tuple[int, ...]:
    """Parse sizes such as 64x64x32. The last may be left out for a 2D scan, and is then 1.

    Args:
        text: The sizes, separated by "x" or by commas.
        option: The name of the option, for the error message.
        form: The axes that are expected, such as "XxYxZ".
    """
    parts = text.lower().replace(",", "x").split("x")
    axes = len(form.split("x"))
    if len(parts) == axes - 1:
        parts.append("1")
    if len(parts) != axes or not all(part.strip().isdecimal() for part in parts):
        raise UsageError(f"{option} takes whole numbers as {form}, not {quoted(text)}")
    return tuple(int(part) for part in parts)


def parse_calibration(text: str) -> tuple[int, int]:
    """Parse `--calibration` as (y, z) lines. A single number stands for both."""
    lines_y, lines_z = parse_sizes(text, "--calibration", "YxZ")
    if text.strip().isdecimal():
        lines_z = lines_y
    return lines_y, lines_z
