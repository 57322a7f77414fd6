"""`exact-grappa simulate`."""

from contextlib import ExitStack
from enum import Enum
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Force, either, sizes
from exact_grappa.cli.terminal import progress_bars
from exact_grappa.common.errors import UsageError, quoted


class References(str, Enum):
    """Whose convention the single-band references follow."""

    siemens = "siemens"
    cmrr = "cmrr"


def _fractions(text: str, option: str, most: int) -> list[float]:
    try:
        values = [float(Fraction(part)) for part in text.lower().split("x")]
    except (ValueError, ZeroDivisionError, OverflowError):
        values = []
    if not 1 <= len(values) <= most:
        raise UsageError(f"{option} takes a fraction, such as 3/4 or 0.75, not {quoted(text)}")
    return values


def _given(switch: str, is_on: bool, **options: Any) -> dict[str, Any]:
    """Return those of a switch's options that are given. Without the switch, none may be."""
    given = {name: value for name, value in options.items() if value is not None}
    if given and not is_on:
        raise UsageError(f"--{next(iter(given)).replace('_', '-')} needs {switch}")
    return given


def command(
    name: Annotated[Path | None, Argument(metavar="SCAN.h5", help="The raw scan to write.")] = None,
    option: Annotated[
        Path | None, Option("--output", "-o", metavar="SCAN.h5", help="The same, as an option.")
    ] = None,
    matrix: Annotated[str, Option(metavar="XxYxZ", help="The readout first.")] = "64x64x32",
    coils: Annotated[int, Option(help="Receive channels.")] = 16,
    pattern: Annotated[
        str, Option(help="full, YxZ (a lattice), caipi[:YxZ[:SHIFT]], vd[:R] or random[:R].")
    ] = "2x2",
    calibration: Annotated[
        str, Option(metavar="YxZ", help="Lines of the calibration region; 0x0 for none.")
    ] = "24x16",
    ellipse: Annotated[
        bool, Option("--ellipse", help="Make the calibration region elliptical.")
    ] = False,
    snr: Annotated[float, Option(help="SNR in each coil, averaged over the object.")] = 25,
    correlation: Annotated[float, Option(help="Noise correlation between coils.")] = 0.1,
    repetitions: Annotated[int, Option(help="Later ones reuse the first's calibration.")] = 1,
    oversampling: Annotated[
        int | None,
        Option(metavar="N", help="Readout oversampling: 1 by default, and 2 with --epi."),
    ] = None,
    noise_lines: Annotated[int, Option(help="Prescan lines, of 256 samples each.")] = 64,
    seed: Annotated[int, Option(help="Fixes the noise and a random mask.")] = 0,
    separate: Annotated[
        bool, Option("--separate", help="Acquire the calibration region as a scan of its own.")
    ] = False,
    partial_fourier: Annotated[
        str, Option(metavar="Y[xZ]", help="The acquired part of k-space, such as 6/8.")
    ] = "1",
    activation: Annotated[
        float, Option(help="The relative change of three regions over the repetitions.")
    ] = 0,
    truth: Annotated[
        Path | None,
        Option(metavar="TRUTH.npy", help="Also write the noise-free images, (volume, z, y, x)."),
    ] = None,
    slices: Annotated[int, Option(help="Slices of a 2D matrix.")] = 1,
    interleaved: Annotated[
        bool, Option("--interleaved", help="Take every other slice first.")
    ] = False,
    multiband: Annotated[int, Option(help="Slices excited together.")] = 1,
    fov_shift: Annotated[
        str | None,
        Option(metavar="FRACTION", help="Their CAIPI shift; 1 over their number by default."),
    ] = None,
    references: Annotated[
        References | None,
        Option(
            metavar="siemens|cmrr",
            help="Single-band references: only cmrr's hold the shift. siemens by default.",
        ),
    ] = None,
    epi: Annotated[bool, Option("--epi", help="Acquire echo trains, with navigators.")] = False,
    shots: Annotated[
        int | None, Option(metavar="N", help="Shots of a slice or partition; 1 by default.")
    ] = None,
    ramp: Annotated[
        float | None, Option(metavar="N", help="Each ramp over the sampling time; 0.3 by default.")
    ] = None,
    variation: Annotated[
        float | None,
        Option(metavar="N", help="The phase errors' relative spread between shots; 0 by default."),
    ] = None,
    flash: Annotated[bool, Option("--flash", help="Calibrate with FLASH, and not EPI.")] = False,
    force: Force = False,
) -> None:
    """Write a simulated raw scan."""
    import numpy as np

    from exact_grappa.common.threads import working
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.tools.simulate.epi import Epi
    from exact_grappa.tools.simulate.protocol import Multiband
    from exact_grappa.tools.simulate.simulation import Simulation

    if not (output := either(name, option)):
        raise UsageError("name the scan to write, as in `exact-grappa simulate scan.h5`")
    check_suffix(output, ".h5")
    if truth and (truth.suffix != ".npy" or truth.resolve() == output.resolve()):
        raise UsageError("--truth takes a name of its own that ends in .npy")
    x, y, z = sizes(matrix, "--matrix", "XxYxZ")
    lines_y, lines_z = sizes(calibration, "--calibration", "YxZ")
    part_y, part_z, *_ = *_fractions(partial_fourier, "--partial-fourier", 2), 1
    train = _given("--epi", epi, shots=shots, ramp=ramp, variation=variation, flash=flash or None)
    _given("--multiband", multiband != 1, fov_shift=fov_shift, references=references)
    (shift,) = _fractions(fov_shift or f"1/{max(multiband, 2)}", "--fov-shift", 1)
    scan = Simulation(
        matrix=(x, y, z),
        coils=coils,
        pattern=pattern,
        calibration=(lines_y, lines_z if "x" in calibration.lower() else lines_y),
        ellipse=ellipse,
        snr=snr,
        correlation=correlation,
        repetitions=repetitions,
        seed=seed,
        oversampling=(2 if epi else 1) if oversampling is None else oversampling,
        noise_lines=noise_lines,
        slices=slices,
        interleaved=interleaved,
        separate=separate,
        partial_fourier=(part_y, part_z),
        activation=activation,
        epi=Epi(**train) if epi else None,
        multiband=(
            None if multiband == 1 else Multiband(multiband, shift, references is References.cmrr)
        ),
    )
    with ExitStack() as outputs, progress_bars() as bars, working(progress=bars):
        partial = outputs.enter_context(atomic_output(output, force))
        if truth:
            with outputs.enter_context(atomic_output(truth, force)).open("wb") as stream:
                np.save(stream, scan.truth().reshape(-1, z, y, x))
        scan.write(partial)
    stack = f"{slices} slices of " if slices > 1 else ""
    print(f"{output}: {stack}{x} x {y} x {z}, {coils} coils, {scan.mask.sum()} of {y * z} lines")
