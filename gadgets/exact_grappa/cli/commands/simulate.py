"""`exact-grappa simulate`: write a raw scan of a phantom.

This module turns the options into the parameters of `Simulation`, in `tools/simulate/`.
"""

from contextlib import ExitStack
from enum import Enum
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Force, output_named_once, parse_calibration, parse_sizes
from exact_grappa.cli.terminal import progress_bars
from exact_grappa.common.errors import UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.tools.simulate.epi import Epi
    from exact_grappa.tools.simulate.protocol import Multiband


class References(str, Enum):
    """The values of `--references`: whose convention the single-band references follow."""

    siemens = "siemens"
    cmrr = "cmrr"


def command(
    name: Annotated[Path | None, Argument(metavar="SCAN.h5", help="The raw scan to write.")] = None,
    name_option: Annotated[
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
    from exact_grappa.tools.simulate.simulation import Simulation

    output = output_named_once(name, name_option)
    if output is None:
        raise UsageError("name the scan to write, as in `exact-grappa simulate scan.h5`")
    check_suffix(output, ".h5")
    if truth and (truth.suffix != ".npy" or truth.resolve() == output.resolve()):
        raise UsageError("--truth takes a name of its own that ends in .npy")

    x, y, z = parse_sizes(matrix, "--matrix", "XxYxZ")
    if oversampling is None:
        oversampling = 2 if epi else 1
    scan = Simulation(
        matrix=(x, y, z),
        coils=coils,
        pattern=pattern,
        calibration=parse_calibration(calibration),
        ellipse=ellipse,
        snr=snr,
        correlation=correlation,
        repetitions=repetitions,
        seed=seed,
        oversampling=oversampling,
        noise_lines=noise_lines,
        slices=slices,
        interleaved=interleaved,
        separate=separate,
        partial_fourier=_parse_partial_fourier(partial_fourier),
        activation=activation,
        epi=_chosen_epi(epi, shots, ramp, variation, flash),
        multiband=_chosen_multiband(multiband, fov_shift, references),
    )

    with ExitStack() as outputs, progress_bars() as bars, working(progress=bars):
        scan_partial = outputs.enter_context(atomic_output(output, force))
        if truth:
            truth_partial = outputs.enter_context(atomic_output(truth, force))
            with truth_partial.open("wb") as stream:
                np.save(stream, scan.truth().reshape(-1, z, y, x))
        scan.write(scan_partial)
    stack = f"{slices} slices of " if slices > 1 else ""
    print(f"{output}: {stack}{x} x {y} x {z}, {coils} coils, {scan.mask.sum()} of {y * z} lines")


def _chosen_epi(
    is_epi: bool, shots: int | None, ramp: float | None, variation: float | None, flash: bool
) -> "Epi | None":
    """Return the readout that `--epi` and its options describe, or None without `--epi`."""
    from exact_grappa.tools.simulate.epi import Epi

    options = {"shots": shots, "ramp": ramp, "variation": variation}
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    if flash:
        given["flash"] = True
    if is_epi:
        return Epi(**given)
    if given:
        first_given = next(iter(given))
        raise UsageError(f"--{first_given} needs --epi")
    return None


def _chosen_multiband(
    factor: int, fov_shift: str | None, references: References | None
) -> "Multiband | None":
    """Return what `--multiband` and its options describe, or None for one slice at a time."""
    from exact_grappa.tools.simulate.protocol import Multiband

    if factor == 1:
        if fov_shift is not None:
            raise UsageError("--fov-shift needs --multiband")
        if references is not None:
            raise UsageError("--references needs --multiband")
        return None
    if fov_shift:
        (shift,) = _parse_fractions(fov_shift, "--fov-shift", most=1)
    else:
        shift = 1 / max(factor, 2)  # The protocol refuses a factor below 2, such as 0.
    return Multiband(factor, shift, shifted_references=references is References.cmrr)


def _parse_partial_fourier(text: str) -> tuple[float, float]:
    """Return the acquired fractions of (y, z). If only one is given, z is acquired whole."""
    fractions = _parse_fractions(text, "--partial-fourier", most=2)
    if len(fractions) == 1:
        fractions.append(1)
    fraction_y, fraction_z = fractions
    return fraction_y, fraction_z


def _parse_fractions(text: str, option: str, most: int) -> list[float]:
    """Parse from one to `most` fractions that are separated by "x", such as 6/8x0.75."""
    try:
        fractions = [float(Fraction(part)) for part in text.lower().split("x")]
    except (ValueError, ZeroDivisionError, OverflowError):
        fractions = []
    if not 1 <= len(fractions) <= most:
        raise UsageError(f"{option} takes a fraction, such as 3/4 or 0.75, not {quoted(text)}")
    return fractions
