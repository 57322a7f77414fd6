"""Hold lines with the surface-coil flag, until their volume shows whether they are image data.

siemens_to_ismrmrd sets that flag on the lines of a correction scan, and also on imaging lines that
need a gain correction. Only their place tells the two apart: imaging lines fill holes in the
sampling pattern of their volume.
"""

from collections import defaultdict
from collections.abc import Iterable

import ismrmrd
import numpy as np

from exact_grappa.assembly.collection.budget import LINE_OVERHEAD_BYTES, BufferBudget
from exact_grappa.assembly.collection.collected import SEPARATE_MODES
from exact_grappa.assembly.collection.open_volume import OpenVolume
from exact_grappa.assembly.line import counters_of
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import warning
from exact_grappa.core.arrays import Ints
from exact_grappa.core.kspace.lines import among
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import AnyHead
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import Encoding

ALL_SURFACE_COIL = (
    "all its lines are flagged as surface-coil correction; clear that flag if they are image data. "
    "A converted Siemens scan also has it on lines with a switched receiver gain, so use the .dat"
)
GAIN_LOST = warning(
    "gain-factors-lost",
    "some imaging or calibration lines have the surface-coil flag, which siemens_to_ismrmrd gives "
    "to lines with a switched receiver gain. The factors that undo the gain are lost, so the image "
    "and the maps may be far off; reconstruct the .dat file instead",
)

_WIDEST_STEP = 16
"""Bounds the search around each line, whatever acceleration a header claims."""


def _line_shape(head: AnyHead) -> tuple[int, int]:
    return head.active_channels, head.number_of_samples


def _fill_holes(counters: Ints, imaging: Ints, encoding: Encoding) -> bool:
    """Say whether (line, 2) counters lie where the pattern of the imaging lines has a hole."""
    steps = []
    for axis, limit in enumerate(encoding.limits):
        acquired = np.unique(imaging[:, axis])
        ends = [acquired[0], acquired[-1], *((limit.minimum, limit.maximum) if limit else ())]
        if counters[:, axis].min() < min(ends) or counters[:, axis].max() > max(ends):
            return False
        usual_step = int(np.median(np.diff(acquired))) if len(acquired) > 1 else 1
        steps.append(min(max(encoding.acceleration[axis], usual_step), _WIDEST_STEP))
    # A line that the acceleration skips has an imaging line less than a step away.
    window = np.argwhere(np.ones(2 * np.array(steps) - 1)) - steps + 1
    is_near = among((counters[:, None] + window).reshape(-1, 2), imaging)
    return not is_near.reshape(len(counters), -1).any(axis=1).all()


def _belong_to(lines: list[ismrmrd.Acquisition], volume: OpenVolume, encoding: Encoding) -> bool:
    """Say whether a volume lacks these lines, and cannot do without them."""
    counters = np.array(
        [(line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1) for line in lines]
    )
    calibration_flags = np.array([line.flags & flags.ANY_CALIBRATION for line in lines])
    imaging = counters_of(volume.imaging_records)
    calibration = counters_of(volume.calibration.buffer.records if volume.calibration else [])
    in_image, in_calibration = among(counters, imaging), among(counters, calibration)
    if encoding.calibration_mode in SEPARATE_MODES:
        is_taken = np.where(calibration_flags == flags.CALIBRATION_ONLY, in_calibration, in_image)
    else:
        is_taken = in_image | in_calibration
    if is_taken.any():
        return False
    return bool(calibration_flags.any()) or _fill_holes(counters, imaging, encoding)


class SurfaceCoilLines:
    """The held lines of a scan, by volume."""

    def __init__(self, budget: BufferBudget) -> None:
        self._budget = budget
        self._held: defaultdict[VolumeKey, list[ismrmrd.Acquisition]] = defaultdict(list)

    def hold(self, key: VolumeKey, run: Block) -> None:
        """Keep a run of lines."""
        self._budget.reserve(run.data.nbytes + len(run) * LINE_OVERHEAD_BYTES)
        self._held[key] += run.acquisitions()

    def drop(self, key: VolumeKey) -> None:
        """Let go of the lines of a volume."""
        lines = self._held.pop(key, [])
        self._budget.release(sum(line.data.nbytes + LINE_OVERHEAD_BYTES for line in lines))

    def take_image_data(self, volume: OpenVolume, encoding: Encoding) -> list[ismrmrd.Acquisition]:
        """Hand over the held lines of a volume if they prove to be its image data, or else none."""
        if volume.head is None or volume.key not in self._held:
            return []
        shape = _line_shape(volume.head)
        lines = [line for line in self._held[volume.key] if _line_shape(line) == shape]
        if not lines or not _belong_to(lines, volume, encoding):
            return []
        self.drop(volume.key)
        return lines

    def volumes_shaped_like(self, heads: Iterable[AnyHead]) -> list[VolumeKey]:
        """Return the volumes whose held lines have the channels and samples of some other lines."""
        shapes = {_line_shape(head) for head in heads}
        return [key for key, lines in self._held.items() if _line_shape(lines[0]) in shapes]
