"""Image lines that carry the surface-coil flag.

siemens_to_ismrmrd sets that flag on lines that need a gain correction, and also on the lines of a
correction scan. Only their place in the volume tells the two apart.
"""

import ismrmrd
import numpy as np

from exact_grappa.assembly.buffer import counters_of
from exact_grappa.assembly.volume import SEPARATE_MODES, OpenVolume
from exact_grappa.core.arrays import Ints
from exact_grappa.core.kspace.lines import among
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Encoding

_WIDEST_STEP = 16
_CALIBRATION = flags.CALIBRATION_ONLY | flags.CALIBRATION_AND_IMAGING


def _fill_gaps(counters: Ints, imaging: Ints, encoding: Encoding) -> bool:
    """Say whether (line, 2) counters lie where the pattern of the `imaging` lines has a hole."""
    steps = []
    for own, theirs, limit, stated in zip(
        counters.T, imaging.T, encoding.limits, encoding.acceleration, strict=True
    ):
        present = np.unique(theirs)
        ends = [*present[[0, -1]], *((limit.minimum, limit.maximum) if limit else ())]
        if own.min() < min(ends) or own.max() > max(ends):
            return False
        usual = int(np.median(np.diff(present))) if len(present) > 1 else 1
        steps.append(min(max(stated, usual), _WIDEST_STEP))
    # A line that the acceleration skips has an imaging line less than a step away.
    window = np.argwhere(np.ones(2 * np.array(steps) - 1)) - steps + 1
    near = among((counters[:, None] + window).reshape(-1, 2), imaging)
    return not near.reshape(len(counters), -1).any(axis=1).all()


def image_lines(
    held: list[ismrmrd.Acquisition], volume: OpenVolume, encoding: Encoding
) -> list[ismrmrd.Acquisition]:
    """Return those of a volume's lines with the surface-coil flag that it cannot do without."""
    if (head := volume.head) is None:
        return []
    form = head.active_channels, head.number_of_samples
    alike = [line for line in held if (line.active_channels, line.number_of_samples) == form]
    if not alike:
        return []
    at = np.array([(a.idx.kspace_encode_step_2, a.idx.kspace_encode_step_1) for a in alike])
    marks = np.array([line.flags & _CALIBRATION for line in alike])
    block, imaging = volume.calibration_only, counters_of(volume.imaging.records)
    in_block = among(at, counters_of(block.buffer.records if block else []))
    taken = among(at, imaging) | in_block
    if encoding.calibration_mode in SEPARATE_MODES:
        taken = np.where(marks == flags.CALIBRATION_ONLY, in_block, among(at, imaging))
    return alike if not taken.any() and (marks.any() or _fill_gaps(at, imaging, encoding)) else []
