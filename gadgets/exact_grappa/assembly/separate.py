"""Whether a separate ACS shows the same slice as the image that it calibrates."""

import math
from collections.abc import Iterator, Mapping

import ismrmrd
import numpy as np

from exact_grappa.assembly.volume import AcsLines, Volume
from exact_grappa.core.arrays import Reals, centred, real_dot
from exact_grappa.core.kspace.lines import Lines

_SAME_PLACE_MM = 0.5
_SCALES = (-1, 1 / 4, 1 / 2, 2 / 3, 4 / 5, 5 / 4, 3 / 2, 2, 4)

Heads = Mapping[int, ismrmrd.AcquisitionHeader]
"""By slice counter."""


def apart(first: ismrmrd.AcquisitionHeader, second: ismrmrd.AcquisitionHeader) -> float:
    """Return the distance between two lines' slices in mm, or 0 if it is negligible."""
    distance = math.dist(first.position, second.position)
    return distance if distance > _SAME_PLACE_MM else 0


def slice_swaps(imaging: Heads, calibration: Heads) -> Iterator[tuple[int, int]]:
    """Yield, in order, the slice counters to exchange so that each ACS meets its image."""
    heads = dict(calibration)

    def settled(slice_: int) -> bool:
        return slice_ in heads and slice_ in imaging and not apart(heads[slice_], imaging[slice_])

    for slice_, head in imaging.items():
        if settled(slice_):
            continue
        found = [other for other in heads if not settled(other) and not apart(heads[other], head)]
        if len(found) == 1:
            yield slice_, found[0]
            displaced, heads[slice_] = heads.get(slice_), heads.pop(found[0])
            if displaced:
                heads[found[0]] = displaced


def _profile(lines: Lines) -> Reals:
    """Return the size of the signal, (x, coil)."""
    pieces = (piece.astype(complex)[..., None] for piece in lines.pieces)
    return np.sqrt(sum(real_dot(piece, piece).sum(axis=1) for piece in pieces))


def _is_stretched(volume: Volume, acs: AcsLines) -> bool:
    """Say whether the coils' profiles along x agree far better at another scale."""
    offsets = volume.lines.positions - np.array(volume.sampling.mask.shape) // 2
    central = (abs(offsets) <= np.ptp(acs.lines.positions, axis=0) / 2).all(axis=1)
    if not central.any():
        return False
    image, own = _profile(volume.lines.subset(central)), _profile(acs.lines)
    x = centred(len(image))

    def misfit(scale: float) -> float:
        scaled = np.transpose([np.interp(scale * x, x, coil, 0, 0) for coil in image.T])
        return 1 - float(np.sum(scaled * own) ** 2 / (np.sum(scaled**2) * np.sum(own**2) or 1))

    return misfit(1) > 3 * min(map(misfit, _SCALES)) + 0.01


def separate_doubts(volume: Volume, acs: AcsLines) -> Iterator[str]:
    """Say how a separate ACS disagrees with the first volume that it calibrates."""
    image, own = volume.head, acs.heads[0]
    if distance := max(apart(head, image) for head in acs.heads):
        yield f"has calibration lines whose position is {distance:.3g} mm from its own"
    ours, theirs = (np.array([h.read_dir, h.phase_dir, h.slice_dir]) for h in (image, own))
    if ours.any() and theirs.any() and abs(ours - theirs).max() > 0.05:
        yield "has calibration lines with other directions than its own"
    forms = {(head.number_of_samples, head.sample_time_us) for head in (image, own)}
    # Another length or dwell time usually means another resolution or bandwidth, which is harmless.
    if len(forms) > 1 and _is_stretched(volume, acs):
        yield (
            f"has calibration lines whose readout ({own.number_of_samples} samples, dwell time "
            f"{own.sample_time_us:g} us) seems to cover another field of view than its own"
        )
