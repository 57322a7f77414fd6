"""Read the lines of a Siemens measurement as ISMRMRD acquisitions.

This is the second pass over a measurement, and the one that reads the samples. They are read one
line at a time, so memory does not grow with the file. The first pass is in summary.py.
"""

from collections.abc import Callable, Iterator

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.formats.raw.siemens.definitions import Heads, has_flag, is_noise
from exact_grappa.formats.raw.siemens.dwell import DwellTimes, is_adjustment
from exact_grappa.formats.raw.siemens.gain import GainFactors
from exact_grappa.formats.raw.siemens.line_heads import ismrmrd_heads
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.summary import MeasurementSummary
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import check_line_size

_MOST_LINE_ENERGY = 1e24
"""Bounds the sum of a line's squared samples. A scanner's samples are far below 1e12, and damaged
ones beyond that would overflow the sums of squares that are formed in single precision."""


def acquisitions(
    measurement: DatMeasurement,
    select: Callable[[Heads], Bools],
    channel_order: list[int] | None = None,
    summary: MeasurementSummary | None = None,
) -> Iterator[ismrmrd.Acquisition]:
    """Yield a measurement's lines in their stored order, with any switched gain or sign undone.

    Args:
        measurement: The measurement to read.
        select: Marks the lines that are wanted in a batch of heads, (line,).
        channel_order: The indices of the channels to keep. By default all are kept, as stored.
        summary: What the measurement holds, if it is the scan and not only a source of noise.
    """
    dwell_times, gain = DwellTimes(measurement), GainFactors(measurement)
    adjustment = is_adjustment(measurement)
    for all_heads, all_offsets in measurement.batches():
        selected = select(all_heads)
        heads, offsets = all_heads[selected], all_offsets[selected]
        records = ismrmrd_heads(heads)
        records["sample_time_us"] = dwell_times.of(heads)
        if summary is not None:
            _settle_flags(records["flags"], heads, summary)
        if adjustment:  # Its other lines map the coils, and must not be taken for a scan.
            records["flags"][~is_noise(heads)] |= np.uint64(flags.SURFACE_COIL)
        is_switched = has_flag(heads, "RAWDATACORRECTION").tolist()
        is_negated = has_flag(heads, "SIGNREV").tolist()
        for row, offset in enumerate(offsets.tolist()):
            head = ismrmrd.AcquisitionHeader.from_buffer_copy(records[row].tobytes())
            check_line_size(head)
            channels = measurement.channels(offset, head.active_channels, head.number_of_samples)
            data = -channels["samples"] if is_negated[row] else channels["samples"].copy()
            factors = gain.of(heads[row], offset) if is_switched[row] else None
            if factors is not None:
                with np.errstate(all="ignore"):  # Samples that are not finite are refused later.
                    data *= factors[:, None]
            if channel_order is not None:
                data = data[channel_order]
            if _is_too_strong(head, data):
                raise measurement.file.damaged(
                    f"the line at byte {offset:,} has samples near infinity, far beyond any signal"
                )
            head.active_channels = len(data)
            yield ismrmrd.Acquisition(head, data)


def _is_too_strong(head: ismrmrd.AcquisitionHeader, data: Complexes) -> bool:
    """Say whether a line that will be used has impossible samples. Others may hold anything."""
    is_set_aside = head.flags & flags.NOT_IMAGE_DATA and not flags.is_navigator(head.flags)
    if is_set_aside and not head.flags & flags.NOISE:
        return False
    return bool(np.vdot(data, data).real > _MOST_LINE_ENERGY)


def _settle_flags(bits: NDArray[np.uint64], heads: Heads, summary: MeasurementSummary) -> None:
    """Change, in place, the ISMRMRD flags whose meaning depends on the rest of the scan."""
    # Siemens' gain flag is mapped to the surface-coil flag, which would set a line aside. That is
    # right only for lines from other coils than the image's.
    if summary.imaging_coils is not None:
        has_images_coils = heads["UsedChannels"] == len(summary.imaging_coils.ids)
        bits[has_images_coils] &= ~np.uint64(flags.SURFACE_COIL)
    bits[summary.calibration.is_unused(heads)] |= np.uint64(
        flags.bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
    )
