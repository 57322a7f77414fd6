"""`exact-grappa convert`: write any raw file, or an array of k-space, as an ISMRMRD scan.

The input is read by `formats/raw/conversion.py`, and its messages are copied one at a time.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Force, SequenceFile
from exact_grappa.cli.terminal import progress_bars, report

_MESSAGES_PER_UPDATE = 256
"""How often the progress bar moves. Moving it for every line would slow the copy."""


def command(
    source: Annotated[
        Path,
        Argument(
            metavar="IN",
            help="A Siemens .dat, a fastMRI or ISMRMRD .h5, a BART .cfl, or an array in a .npy, "
            ".npz or .mat; - reads a stream.",
        ),
    ],
    output: Annotated[Path, Option("--output", "-o", metavar="SCAN.h5", help="The scan to write.")],
    axes: Annotated[
        str | None,
        Option(
            metavar="coil,y,x",
            help="A bare array's axes, in order, from coil, x (the readout), y, z, slice, "
            "repetition, contrast, phase, set and average.",
        ),
    ] = None,
    variable: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The array, in a file that has several, or a struct's field: data.kspace.",
        ),
    ] = None,
    noise: Annotated[
        Path | None,
        Option(metavar="FILE", help="A noise measurement or array, to store in the scan."),
    ] = None,
    acs: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="An array of separate calibration lines, with the axes of the k-space.",
        ),
    ] = None,
    sequence: SequenceFile = None,
    force: Force = False,
) -> None:
    """Write any raw file or k-space array as an ISMRMRD scan."""
    import ismrmrd

    from exact_grappa.formats.output import atomic_output
    from exact_grappa.formats.raw.conversion import open_converted
    from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
    from exact_grappa.mrd import flags

    check_suffix(output, ".h5")
    data_lines = noise_lines = coils = 0
    with (
        atomic_output(output, force, [source, sequence, noise, acs]) as partial,
        open_converted(source, axes, variable, noise, acs, sequence) as scan,
        scan_writer(partial, scan.header.xml) as append,
        progress_bars() as bars,
    ):
        for done, message in enumerate(scan.messages, 1):
            append(message)
            if isinstance(message, ismrmrd.Acquisition):
                if message.flags & flags.NOISE:
                    noise_lines += 1
                else:
                    data_lines += 1
                coils = max(coils, message.active_channels)
            if bars and scan.count and (done % _MESSAGES_PER_UPDATE == 0 or done == scan.count):
                bars("converting", done, scan.count)

    for diagnostic in scan.header.diagnostics:
        report(diagnostic)
    contents = f"{coils} coils, {data_lines} lines, {noise_lines} noise lines"
    if scan.header.encodings:
        z, y, x = scan.header.encodings[0].encoded.matrix
        contents = f"{x} x {y} x {z}, {contents}"
    print(f"{output}: {contents}")
