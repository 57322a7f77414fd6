"""Check that a separate ACS shows the same slice as the image that it calibrates."""

from collections.abc import Iterator

import numpy as np

from exact_grappa.assembly.collection.slice_matching import distance_apart
from exact_grappa.assembly.volume import AcsLines, Volume
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.arrays import Reals, centred, real_dot
from exact_grappa.core.kspace.lines import Lines

_SAME_DIRECTION = 0.05
"""The most that a direction cosine may differ: about 3 degrees."""
_OTHER_SCALES = (-1, 1 / 4, 1 / 2, 2 / 3, 4 / 5, 5 / 4, 3 / 2, 2, 4)
"""The factors by which the fields of view of two readouts usually differ, if they do."""


def _signal_along_x(lines: Lines) -> Reals:
    """Return the root sum of squares over the lines, (x, coil)."""
    pieces = (piece.astype(complex)[..., None] for piece in lines.pieces)
    return np.sqrt(sum(real_dot(piece, piece).sum(axis=1) for piece in pieces))


def _is_stretched(volume: Volume, acs: AcsLines) -> bool:
    """Say whether the coils' profiles along x agree far better at another scale."""
    from_centre = volume.lines.positions - np.array(volume.sampling.mask.shape) // 2
    is_central = (abs(from_centre) <= np.ptp(acs.lines.positions, axis=0) / 2).all(axis=1)
    if not is_central.any():
        return False
    in_image, in_acs = _signal_along_x(volume.lines.subset(is_central)), _signal_along_x(acs.lines)
    x = centred(len(in_image))

    def misfit(scale: float) -> float:
        """Return 1 less the squared correlation, with the image's profile at this scale."""
        scaled = np.transpose([np.interp(scale * x, x, coil, 0, 0) for coil in in_image.T])
        powers = np.sum(scaled**2) * np.sum(in_acs**2)
        return 1 - float(np.sum(scaled * in_acs) ** 2 / (powers or 1))

    return misfit(1) > 3 * min(map(misfit, _OTHER_SCALES)) + 0.01


def separate_acs_warnings(volume: Volume, acs: AcsLines, name: str) -> Iterator[Diagnostic]:
    """Say how a separate ACS disagrees with the first volume that it calibrates, of that `name`."""

    def disagreement(code: str, how: str) -> Diagnostic:
        return warning(code, f"has calibration lines {how}; expect artefacts", name)

    image_head, acs_head = volume.head, acs.heads[0]
    distance = max(distance_apart(head, image_head) for head in acs.heads)
    if distance:
        yield disagreement("acs-elsewhere", f"whose position is {distance:.3g} mm from its own")
    ours, theirs = (
        np.array([head.read_dir, head.phase_dir, head.slice_dir]) for head in (image_head, acs_head)
    )
    if ours.any() and theirs.any() and abs(ours - theirs).max() > _SAME_DIRECTION:
        yield disagreement("acs-turned", "with other directions than its own")
    readouts = {(head.number_of_samples, head.sample_time_us) for head in (image_head, acs_head)}
    # Another length or dwell time usually means another resolution or bandwidth, which is harmless.
    if len(readouts) > 1 and _is_stretched(volume, acs):
        yield disagreement(
            "acs-stretched",
            f"whose readout ({acs_head.number_of_samples} samples, dwell time "
            f"{acs_head.sample_time_us:g} us) seems to cover another field of view than its own",
        )
