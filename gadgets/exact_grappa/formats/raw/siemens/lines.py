"""Read the lines of a Siemens measurement as ISMRMRD acquisitions.

This is the second pass over a measurement, and the one that reads the samples. They are read one
line at a time, so memory does not grow with the file. The first pass is in summary.py.
"""

from collections.abc import Callable, Iterator

import ismrmrd
import numpy as np

from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.siemens.definitions import Heads, is_noise
from exact_grappa.formats.raw.siemens.dwell import DwellTimes, is_adjustment
from exact_grappa.formats.raw.siemens.line_heads import ismrmrd_heads
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import check_line_size


def acquisitions(
    measurement: DatMeasurement,
    select: Callable[[Heads], Bools],
    channel_order: list[int] | None = None,
    cleared_flags: int = 0,
) -> Iterator[ismrmrd.Acquisition]:
    """Yield a measurement's lines in their stored order.

    Args:
        measurement: The measurement to read.
        select: Marks the lines that are wanted in a batch of heads, (line,).
        channel_order: The indices of the channels to keep. By default all are kept, as stored.
        cleared_flags: The ISMRMRD flags to take off every line.
    """
    dwell_times = DwellTimes(measurement)
    adjustment = is_adjustment(measurement)
    for all_heads, all_offsets in measurement.batches():
        selected = select(all_heads)
        heads, offsets = all_heads[selected], all_offsets[selected]
        records = ismrmrd_heads(heads)
        records["sample_time_us"] = dwell_times.of(heads)
        records["flags"] &= ~np.uint64(cleared_flags)
        if adjustment:  # Its other lines map the coils, and must not be taken for a scan.
            records["flags"][~is_noise(heads)] |= np.uint64(flags.SURFACE_COIL)
        for record, offset in zip(records, offsets.tolist(), strict=True):
            head = ismrmrd.AcquisitionHeader.from_buffer_copy(record.tobytes())
            check_line_size(head)
            channels = measurement.channels(offset, head.active_channels, head.number_of_samples)
            samples = channels["samples"]
            data = samples.copy() if channel_order is None else samples[channel_order]
            head.active_channels = len(data)
            yield ismrmrd.Acquisition(head, data)
