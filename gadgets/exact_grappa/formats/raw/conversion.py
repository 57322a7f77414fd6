"""Open any input for the command `convert`, which then writes it as an ISMRMRD file.

This goes beyond `open_scan` in two ways. It reads bare NumPy, MATLAB and HDF5 arrays, whose axes
the user names. And it can put a separate noise measurement and separate calibration lines into the
scan, so that the converted file stands alone.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.arrays.array_scan import read_array, read_noise_array
from exact_grappa.formats.raw.arrays.bare_arrays import variables_in
from exact_grappa.formats.raw.arrays.cfl import open_cfl
from exact_grappa.formats.raw.arrays.stored_array import AXES, VOLUME_AXES, StoredArray
from exact_grappa.formats.raw.arrays.variable_choice import (
    axes_advice,
    choose_variable,
    parse_axes,
    stored_array,
    usual_name,
)
from exact_grappa.formats.raw.borrowed_noise import with_borrowed_noise
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import header_xml, sections_without_noise
from exact_grappa.formats.raw.scan_file import is_cfl, open_scan
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan

_ACS_NAMES = ("acs", "calib", "calibration", "calibration_data", "ref", "refscan")
"""The usual names of calibration lines, by which they are found among several arrays."""


@contextmanager
def open_converted(
    path: Path,
    axes: str | None = None,
    variable: str | None = None,
    noise: Path | None = None,
    acs: Path | None = None,
    sequence: Path | None = None,
) -> Iterator[Scan]:
    """Open any input, as the scan that its ISMRMRD file will hold.

    Args:
        path: A raw scan, or a file of bare arrays.
        axes: The axes of a bare array in their stored order, such as "coil,y,x".
        variable: The name of the k-space, in a file of several arrays.
        noise: A noise measurement in any format, which replaces the scan's own noise lines.
        acs: A .cfl or a bare array of calibration lines, for k-space that is an array too.
        sequence: The .seq file of a Pulseq scan.
    """
    axis_names = () if axes is None else parse_axes(axes)
    with _open_scan_or_array(path, axis_names, variable, acs, sequence) as scan:
        if noise is not None:
            scan = _with_noise(scan, noise, axis_names)
        if scan.header.noise_ids != parse_header(scan.header.xml).noise_ids:
            # The scan now has the noise that its XML would send a reader looking for.
            xml = header_xml(sections_without_noise(scan.header.xml))
            scan = replace(scan, header=parse_header(xml))
        yield scan


@contextmanager
def _open_scan_or_array(
    path: Path,
    axes: tuple[str, ...],
    name: str | None,
    acs_path: Path | None,
    sequence: Path | None,
) -> Iterator[Scan]:
    variables = variables_in(path)
    if variables is None:
        with _open_scan_with_acs(path, axes, name, acs_path, sequence) as scan:
            yield scan
        return
    if sequence is not None:
        raise UsageError(f"--seq is for a raw scan, and {quoted(path, 300)} holds bare arrays")
    kspace = choose_variable(path, variables, name, rank=len(axes))
    if not axes:
        raise _axes_needed(path, kspace.shape)
    acs = None if acs_path is None else _open_acs(acs_path, axes)
    yield read_array(stored_array(path, kspace, axes), partial(axes_advice, axes), acs)


@contextmanager
def _open_scan_with_acs(
    path: Path,
    axes: tuple[str, ...],
    name: str | None,
    acs_path: Path | None,
    sequence: Path | None,
) -> Iterator[Scan]:
    """Open a file that states its own axes. `axes` can then only be those of a bare ACS."""
    acs = None if acs_path is None else _open_acs(acs_path, axes)
    with open_scan(path, acs=acs, sequence=sequence) as scan:
        axes_are_used = acs_path is not None and not is_cfl(acs_path)
        if (axes and not axes_are_used) or name is not None:
            raise UsageError(
                f"{quoted(path, 300)} states its own axes; --axes and --variable are for bare "
                "arrays"
            )
        yield scan


def _axes_needed(path: Path, shape: tuple[int, ...]) -> UsageError:
    return UsageError(
        f"the array in {quoted(path, 300)} has the shape {quoted(shape)}; name its axes in that "
        f"order, such as --axes coil,y,x, from {', '.join(AXES)}. x is the readout"
    )


def _open_acs(path: Path, axes: tuple[str, ...]) -> StoredArray:
    """Open calibration lines. They have the k-space's axes, or lack those that count its frames."""
    if is_cfl(path):
        return open_cfl(path)
    path.stat()  # A missing file is reported as such.
    variables = variables_in(path)
    if variables is None:
        raise UsageError(f"--acs is {quoted(path, 300)}; it must be a bare array or a .cfl")
    try:
        acs = choose_variable(path, variables, usual_name(variables, _ACS_NAMES))
    except UsageError as error:
        raise UsageError(
            f"--acs: {quoted(path, 300)} holds several complex arrays; name one of them acs, or "
            "keep it in a file of its own"
        ) from error
    if not axes:
        raise _axes_needed(path, acs.shape)
    of_one_frame = tuple(axis for axis in axes if axis in (*VOLUME_AXES, "slice"))
    return stored_array(path, acs, of_one_frame if len(acs.shape) == len(of_one_frame) else axes)


def _with_noise(scan: Scan, noise_path: Path, kspace_axes: tuple[str, ...]) -> Scan:
    """Return a scan with another measurement's noise in place of its own."""
    read_noise = partial(_read_noise, noise_path, kspace_axes)
    header, messages = with_borrowed_noise(scan.header, scan.messages, read_noise)
    return Scan(header, messages, count=None)


def _read_noise(path: Path, kspace_axes: tuple[str, ...], coils: int) -> Prescan:
    variables = variables_in(path)
    if variables is None:
        with open_scan(path, as_noise=True) as scan:
            return Prescan.read(scan.header, scan.messages)
    samples = choose_variable(path, variables, usual_name(variables, ("noise",)))
    axes = _noise_axes(samples.shape, kspace_axes, coils)
    scan = read_noise_array(stored_array(path, samples, axes))
    return Prescan.read(scan.header, scan.messages)


def _noise_axes(
    shape: tuple[int, ...], kspace_axes: tuple[str, ...], coils: int
) -> tuple[str, ...]:
    """Return the k-space's axes if they suit the noise, or else find the coils by their number."""
    if len(shape) == len(kspace_axes):
        sizes = dict(zip(kspace_axes, shape, strict=True))
        if sizes.get("coil", 1) == coils:
            return kspace_axes
    if shape.count(coils) != 1 or not 2 <= len(shape) <= 4:
        raise ExactGrappaError(
            f"the array has the shape {quoted(shape)}; give it as ({coils} coils, samples), or "
            "with the axes of the k-space"
        )
    other_axis_count = len(shape) - 1
    axes = ["z", "y", "x"][-other_axis_count:]
    axes.insert(shape.index(coils), "coil")
    return tuple(axes)
