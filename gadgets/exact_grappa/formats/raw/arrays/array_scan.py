"""Turn k-space that is stored as an array into a scan: an ISMRMRD header and readout lines.

An array cannot leave a line out, so lines that were not acquired are passed on as zeros. The header
says so, and assembly drops them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import Element

import ismrmrd
import numpy as np

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.formats.raw.arrays.array_checks import SwapAdvice, examine
from exact_grappa.formats.raw.arrays.stored_array import COUNTERS, StoredArray
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import (
    KY,
    KZ,
    elements,
    encoding,
    header_xml,
    with_diagnostics,
    with_zero_lines,
)
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Space, parse_header
from exact_grappa.mrd.stored_zeros import ZeroLines

SEPARATE_CALIBRATION = {
    "parallelImaging": {"accelerationFactor": {KY: 1, KZ: 1}, "calibrationMode": "separate"}
}
"""The end of the `encoding` section of a scan with a separate ACS. An array states no factors."""

_NOISE_LINE_SAMPLES = range(16, 2**16)
"""The readout lengths that noise keeps. Shorter lines say little about the noise's spectrum, and
longer ones do not fit in an acquisition's header."""
_RECUT_NOISE_SAMPLES = 256
"""Noise with any other readout length is joined, and cut into lines of this ordinary length."""


def read_array(
    kspace: StoredArray, swap_advice: SwapAdvice, acs: StoredArray | None = None
) -> Scan:
    """Return an array as a scan. It has no geometry, so its voxels are 1 mm.

    `array_scan` describes the arguments.
    """
    kspace.check()
    space = Space(matrix=kspace.matrix, fov=kspace.matrix)
    section = encoding(space, space, kspace.limits()) | (SEPARATE_CALIBRATION if acs else {})
    return array_scan(kspace, _sections(kspace, section), swap_advice, acs)


def array_scan(
    kspace: StoredArray,
    sections: list[Element],
    swap_advice: SwapAdvice,
    acs: StoredArray | None,
    rows: Bools | None = None,
    zero_lines: ZeroLines = ZeroLines.SKIPPED,
    warnings: Sequence[Diagnostic] = (),
) -> Scan:
    """Examine an array whose sizes have been checked, and return it as a scan.

    Args:
        kspace: The array.
        sections: The children of its header's root element.
        swap_advice: The remedy for a readout that lies along another axis.
        acs: Calibration lines that were acquired apart from the image, if there are any.
        rows: Marks the lines to take from each partition, (y,). By default all are taken.
        zero_lines: What it means if one of those holds only zeros.
        warnings: What the reader of the format has found already.
    """
    warnings = [*warnings, *examine(kspace, swap_advice, "the array")]
    if acs:
        _check_acs(acs, kspace)
        warnings += examine(acs, lambda _: "give it the axes of the k-space", "the ACS array")
    xml = with_diagnostics(with_zero_lines(header_xml(sections), zero_lines), warnings)
    wanted_y = range(kspace.size("y")) if rows is None else np.flatnonzero(rows).tolist()
    count = None if acs else kspace.volume_count * kspace.size("z") * len(wanted_y)
    return Scan(parse_header(xml), _lines(kspace, wanted_y, acs), count)


def read_noise_array(noise: StoredArray) -> Scan:
    """Return an array as a measurement of noise alone."""
    noise.check(as_noise=True)
    header = parse_header(header_xml(_sections(noise, encoding_section=None)))
    return Scan(header, _noise_lines(noise), count=None)


def _check_acs(acs: StoredArray, kspace: StoredArray) -> None:
    """Refuse calibration lines that cannot belong to the k-space."""
    acs.check()
    for axis in ("coil", "z", "y", "x", *COUNTERS):
        size, whole = acs.size(axis), kspace.size(axis)
        if axis in ("coil", "slice"):
            fits, needed = size == whole, f"{whole}"
        elif axis in COUNTERS:
            fits, needed = size in (1, whole), f"{whole} or 1"
        else:
            fits, needed = min(2, whole) <= size <= whole, f"from {min(2, whole)} to {whole}"
        if not fits:
            raise ExactGrappaError(
                f"the calibration lines in {acs.name} have the size {size} along the axis {axis}; "
                f"for this k-space it must be {needed}"
            )


def _lines(
    kspace: StoredArray, wanted_y: Sequence[int], acs: StoredArray | None
) -> Iterator[ismrmrd.Acquisition]:
    """Yield the lines of each volume, after any calibration lines that have its counters."""
    for counters in kspace.volume_counters():
        if acs and all(value < acs.size(name) for name, value in counters.items()):
            yield from _calibration_lines(acs, counters, kspace)
        for z, plane in enumerate(kspace.planes(counters)):
            for y in wanted_y:
                yield _encoded_line(plane[y], z, y, counters)


def _calibration_lines(
    acs: StoredArray, counters: Mapping[str, int], kspace: StoredArray
) -> Iterator[ismrmrd.Acquisition]:
    """Yield one volume of the ACS, with its centre on that of the k-space."""
    first_z, first_y = (kspace.size(axis) // 2 - acs.size(axis) // 2 for axis in "zy")
    for z, plane in enumerate(acs.planes(counters), first_z):
        for y, line in enumerate(plane, first_y):
            yield _encoded_line(line, z, y, counters, flags.CALIBRATION_ONLY)


def _encoded_line(
    samples: Complexes, z: int, y: int, counters: Mapping[str, int], flag_bits: int = 0
) -> ismrmrd.Acquisition:
    head = _line_head(samples, center_sample=samples.shape[1] // 2, flags=flag_bits)
    head.idx = ismrmrd.EncodingCounters(kspace_encode_step_1=y, kspace_encode_step_2=z, **counters)
    return ismrmrd.Acquisition(head, samples)


def _noise_lines(noise: StoredArray) -> Iterator[ismrmrd.Acquisition]:
    """Yield all the samples as noise lines, except for lines of zeros."""
    planes = (plane for counters in noise.volume_counters() for plane in noise.planes(counters))
    for plane in planes:
        nonzero_lines = plane[plane.any(axis=(1, 2))]
        if len(nonzero_lines) == 0:
            continue
        keeps_length = noise.size("x") in _NOISE_LINE_SAMPLES
        lines = list(nonzero_lines) if keeps_length else _recut(nonzero_lines)
        for line in lines:
            yield ismrmrd.Acquisition(_line_head(line, flags=flags.NOISE), line.copy())


def _recut(lines: Complexes) -> list[Complexes]:
    """Join (line, coil, x) end to end, and cut that into (coil, sample) lines of a usual length."""
    _, coils, _ = lines.shape
    joined = lines.swapaxes(0, 1).reshape(coils, -1)
    cuts = range(_RECUT_NOISE_SAMPLES, joined.shape[1], _RECUT_NOISE_SAMPLES)
    return np.split(joined, cuts, axis=1)


def _line_head(line: Complexes, **fields: int) -> ismrmrd.AcquisitionHeader:
    coils, samples = line.shape
    return ismrmrd.AcquisitionHeader(
        version=1,
        number_of_samples=samples,
        available_channels=coils,
        active_channels=coils,
        **fields,
    )


def _sections(array: StoredArray, encoding_section: dict[str, Any] | None) -> list[Element]:
    sections = {
        "acquisitionSystemInformation": {"receiverChannels": array.size("coil")},
        "experimentalConditions": {"H1resonanceFrequency_Hz": 0},  # The schema requires it.
        "encoding": encoding_section,
    }
    return elements(sections)
