"""Restore the phase or slice oversampling that a converted Siemens header has lost.

Older versions of siemens_to_ismrmrd gave the encoded space the field of view of the image, whatever
the oversampling. Read literally, such a header asks for the whole oversampled field of view on
fewer voxels, which squeezes the object. A Siemens protocol never encodes a finer resolution than it
reconstructs, so the excess of lines gives the oversampling away. The excess equals it if the phase
or slice resolution was 100 %, which the header does not say.
"""

import math
from dataclasses import replace

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.mrd.header import Encoding

_SAME_LENGTH = 1e-3
"""Lengths that differ by a smaller share differ by rounding. Oversampling is at least 1 %."""
_LEAST_CROPPED_PERCENT = 10
"""A smaller excess may as well be the lines that complete the last echo train, such as 16 in 192.
Those add no field of view, so the header is then followed, with a warning."""
_OVERSAMPLING_NAMES = ("slice", "phase")


def _is_interpolated(encoding: Encoding, readout: Readout) -> bool:
    """Say whether the scanner's interpolation is on, which halves both sides of a square pixel."""
    (_, rows, columns), (_, height, width) = encoding.recon.matrix, encoding.recon.fov
    is_square = math.isclose(height / rows, width / columns, rel_tol=0.01)
    return is_square and readout.length == 2 * readout.encoded


def with_lost_oversampling(
    encoding: Encoding, matrix: tuple[int, int], readout: Readout
) -> tuple[Encoding, list[Diagnostic]]:
    """Widen the encoded field of view of a Siemens scan along each axis that has excess lines.

    Args:
        encoding: The encoding space of the image, as the header states it.
        matrix: The (z, y) size of k-space. It is 1 along an axis that is not encoded.
        readout: The readout of the scan.

    Returns:
        The encoding to use, and a warning for each axis that has excess lines.
    """
    fov, warnings = list(encoding.encoded.fov), []
    for axis, lines in enumerate(matrix):
        needed = encoding.recon.matrix[axis]
        if axis == 1 and _is_interpolated(encoding, readout):
            needed = math.ceil(needed / 2)
        shares_fov = math.isclose(fov[axis], encoding.recon.fov[axis], rel_tol=_SAME_LENGTH)
        # One more line only makes the range of k-space symmetric.
        if not (fov[axis] and shares_fov and lines > needed + 1):
            continue
        finding = (
            f"along {'zy'[axis]}, the header encodes {lines} lines where its image needs {needed}, "
            f"yet gives both a field of view of {fov[axis]:g} mm, as conversions do that lose the "
            f"{_OVERSAMPLING_NAMES[axis]} oversampling"
        )
        if 100 * (lines - needed) >= _LEAST_CROPPED_PERCENT * needed:
            fov[axis] *= lines / needed
            treatment = f"The encoded field of view is taken as {fov[axis]:g} mm, and cropped"
        else:
            treatment = "So few may only complete an echo train, and the image is not cropped"
        remedy = "If the protocol says otherwise, correct the field of view in encodedSpace"
        warnings.append(warning("oversampling-lost", f"{finding}. {treatment}. {remedy}"))
    return replace(encoding, encoded=replace(encoding.encoded, fov=tuple(fov))), warnings
