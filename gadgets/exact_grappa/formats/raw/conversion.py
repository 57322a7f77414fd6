"""Any input as an ISMRMRD scan, perhaps with a separate noise measurement put into it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import ismrmrd

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.formats.raw.arrays.array_scan import AXES, read_array, read_noise_array
from exact_grappa.formats.raw.arrays.bare_arrays import (
    choose,
    parse_axes,
    stored_array,
    variables_in,
)
from exact_grappa.formats.raw.header_xml import header_xml, sections_without_noise
from exact_grappa.formats.raw.scan_file import Scan, open_scan
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import is_oriented
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.prescan import Prescan

_MOST_OPENING_LINES = 4096


@contextmanager
def _open_any(path: Path, axes: tuple[str, ...], variable: str | None) -> Iterator[Scan]:
    if (found := variables_in(path)) is None:
        with open_scan(path) as scan:
            if axes or variable is not None:
                raise UsageError(
                    f"{quoted(path, 300)} states its own axes; --axes and --variable are for bare "
                    "arrays"
                )
            yield scan
        return
    array = found[choose(path, found, variable, len(axes))]
    if not axes:
        raise UsageError(
            f"the array in {quoted(path, 300)} has the shape {quoted(array.shape)}; name its axes "
            f"in that order, such as --axes coil,y,x, from {', '.join(AXES)}. x is the readout"
        )
    yield Scan(*read_array(stored_array(path, array, axes)))


def _noise_axes(shape: tuple[int, ...], axes: tuple[str, ...], coils: int) -> tuple[str, ...]:
    """Return the k-space's axes if they suit the noise, or else find the coils by their number."""
    if len(shape) == len(axes) and dict(zip(axes, shape, strict=True)).get("coil", 1) == coils:
        return axes
    if shape.count(coils) != 1 or not 2 <= len(shape) <= 4:
        raise ExactGrappaError(
            f"the array has the shape {quoted(shape)}; give it as ({coils} coils, samples), or "
            "with the axes of the k-space"
        )
    others = ["z", "y", "x"][1 - len(shape) :]
    others.insert(shape.index(coils), "coil")
    return tuple(others)


def _read_noise(path: Path, axes: tuple[str, ...], coils: int) -> Prescan:
    if (found := variables_in(path)) is None:
        with open_scan(path, as_noise=True) as scan:
            return Prescan.read(scan.header, scan.messages)
    array = found[choose(path, found, "noise" if "noise" in found else None)]
    stored = stored_array(path, array, _noise_axes(array.shape, axes, coils))
    header, lines, _ = read_noise_array(stored)
    return Prescan.read(header, lines)


def _with_noise(scan: Scan, path: Path, axes: tuple[str, ...]) -> Scan:
    """Return a scan with another measurement's noise in place of its own."""
    rest = (
        message
        for message in scan.messages
        if not (isinstance(message, ismrmrd.Acquisition) and message.flags & flags.NOISE)
    )
    opening = []
    for first in islice(rest, _MOST_OPENING_LINES):
        opening.append(first)
        if isinstance(first, ismrmrd.Acquisition) and not first.flags & flags.NOT_IMAGE_DATA:
            break
    else:
        raise ExactGrappaError("the scan has no imaging lines to give the noise to")
    try:
        prescan = _read_noise(path, axes, first.active_channels)
        channels, order = prescan.channels(scan.header, first.active_channels)
    except ExactGrappaError as error:
        raise ExactGrappaError(f"--noise: {error}") from error
    # From now on the scan's vendor says whether the noise is conjugated, so undo any difference.
    conjugate = is_oriented(first) and prescan.header.is_siemens != scan.header.is_siemens
    noise = []
    for line in prescan.acquisitions:
        if line.active_channels == channels:
            head, samples = line.getHead(), line.data[order]
            head.active_channels = len(order)
            noise.append(
                ismrmrd.Acquisition(head, samples.conj() if conjugate else samples, line.traj)
            )
    return Scan(replace(scan.header, noise_ids=()), chain(noise, opening, rest), None)


@contextmanager
def open_converted(
    path: Path, axes: str | None = None, variable: str | None = None, noise: Path | None = None
) -> Iterator[Scan]:
    """Open any input, as the scan that its ISMRMRD file will hold."""
    names = () if axes is None else parse_axes(axes)
    with _open_any(path, names, variable) as opened:
        scan = _with_noise(opened, noise, names) if noise else opened
        if scan.header.noise_ids != parse_header(scan.header.xml).noise_ids:
            # The scan now has the noise that its header would send a reader looking for.
            xml = header_xml(sections_without_noise(scan.header.xml))
            scan = replace(scan, header=parse_header(xml))
        yield scan
