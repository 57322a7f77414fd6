"""Turn the lines of a separate noise measurement into noise lines of a scan's own.

This serves an HDF5 file that has its noise in a second group, and `convert --noise`. The noise
measurement may have more coils than the scan, in another order.
"""

import ismrmrd

from exact_grappa.mrd import flags
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan


def noise_lines_for(prescan: Prescan, header: ScanHeader, coils: int) -> list[ismrmrd.Acquisition]:
    """Return copies of the noise lines that have just the scan's coils, in the scan's order.

    Args:
        prescan: The noise measurement.
        header: The scan's header, whose coil labels identify the channels.
        coils: The number of channels in the scan's imaging lines.

    Raises:
        ExactGrappaError: The scan's coils cannot be found in the noise measurement.
    """
    noise_channels, order = prescan.channels(header, coils)
    lines = []
    for line in prescan.acquisitions:
        if line.active_channels == noise_channels:
            head = line.getHead()
            head.active_channels = len(order)
            if not head.flags & flags.NOISE:  # A line of a scan without excitation.
                head.flags = flags.NOISE
            lines.append(ismrmrd.Acquisition(head, line.data[order], line.traj))
    return lines
