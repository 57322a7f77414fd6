"""Work out a scan's readout from its header and its first imaging line.

Headers often misstate readout oversampling, so where the two disagree, the line decides.
"""

from dataclasses import replace

import ismrmrd

from exact_grappa.assembly.epi.timing import (
    ramp_sampled_readout,
    states_ramps,
    timing_warnings,
    with_stored_ramps,
)
from exact_grappa.assembly.readout.echo import Echo, EchoGroup
from exact_grappa.assembly.readout.readout import Readout, fft_length
from exact_grappa.assembly.readout.removed_oversampling import (
    SAME_FOV,
    is_flat_top_after_removal,
    is_reduced_to,
    length_after_removal,
)
from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import quoted
from exact_grappa.common.limits import MAX_SAMPLES, check_limit
from exact_grappa.mrd.acquisition import dwell_of, is_oriented
from exact_grappa.mrd.header import Encoding, ScanHeader

_CENTRE_SLACK = 4
"""An echo that comes within so many samples of a multiple of the matrix is taken to fill it."""


def _with_unstated_oversampling(encoding: Encoding, echo: Echo) -> tuple[int, float]:
    """Return the samples and the field of view of a full readout that exceeds the header's."""
    encoded, fov = encoding.encoded.matrix[2], encoding.encoded.fov[2]
    multiple = round(echo.span / encoded) * encoded
    slack = max(_CENTRE_SLACK, multiple / 16)
    if echo.samples <= multiple and abs(multiple - echo.span) <= slack:
        samples = multiple
    else:
        samples = max(echo.samples, echo.span)
    if fov < SAME_FOV * encoding.recon.fov[2]:
        fov *= samples / encoded
    return samples, fov


def _evenly_sampled_readout(
    encoding: Encoding, head: ismrmrd.AcquisitionHeader, echo: Echo
) -> tuple[Readout, list[Diagnostic]]:
    encoded, fov = encoding.encoded.matrix[2], encoding.encoded.fov[2]
    size, recon_fov = encoding.recon.matrix[2], encoding.recon.fov[2]
    if echo.samples > encoded:
        encoded, fov = _with_unstated_oversampling(encoding, echo)

    diagnostics = []
    sizes = (
        f"the lines have {head.number_of_samples} samples, and the header's encoded x is {encoded}"
    )
    reduced = length_after_removal(encoding, head, echo)
    if reduced:
        text = f"{sizes}; its readout oversampling is taken to be removed already"
        diagnostics.append(note("oversampling-removed", text))
        encoded, fov = max(reduced, echo.samples), fov * reduced / encoded
    elif is_reduced_to(encoded // 2, encoded, head, echo):
        text = (
            f"{sizes}; they are padded with zeros. If readout oversampling was removed, "
            "the image is stretched along x: correct the header's encodedSpace"
        )
        diagnostics.append(warning("readout-halved", text))

    check_limit("the length of the readout", encoded, MAX_SAMPLES)
    length = fft_length(encoded, fov, size, recon_fov, "x")
    return Readout(encoded, fov, length, min(size, length), dwell_of(head)), diagnostics


def scan_readout(
    header: ScanHeader, head: ismrmrd.AcquisitionHeader, first: EchoGroup
) -> tuple[Readout, list[Diagnostic]]:
    """Return the readout of a scan, and a note or warning where its lines contradict its header.

    Args:
        header: The header of the scan.
        head: The header of its first imaging line.
        first: The group of lines that begins with that line.
    """
    encoding, warnings = header.encodings[0], list[Diagnostic]()
    if header.is_epi:
        encoding = with_stored_ramps(encoding, head, first)
    readout = None
    if states_ramps(encoding) and not is_flat_top_after_removal(encoding, head):
        readout = ramp_sampled_readout(encoding, head, first)
    if readout is None:
        readout, warnings = _evenly_sampled_readout(encoding, head, first.echo)
    oriented = is_oriented(head)
    readout = replace(
        readout,
        conjugated=header.is_siemens and oriented,
        oriented=oriented,
        echo=first.echo,
        epi=header.is_epi,
    )
    if header.is_epi:
        warnings += timing_warnings(encoding, readout.for_slice(head))
    elif encoding.description.lower() not in ("", "cartesian"):
        text = (
            f"the trajectory description {quoted(encoding.description)} is not understood; the "
            "lines are taken as Cartesian"
        )
        warnings.append(warning("trajectory-description-unknown", text))
    return readout, warnings
