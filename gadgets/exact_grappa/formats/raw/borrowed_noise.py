"""Turn the lines of a separate noise measurement into noise lines of a scan's own.

This serves an HDF5 file that has its noise in a second group, `convert --noise`, and a user's own
gadget under `replay --noise`. The noise measurement may have more coils than the scan, in another
order.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TypeAlias

import ismrmrd

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import is_oriented
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan

_LineOrWaveform: TypeAlias = ismrmrd.Acquisition | ismrmrd.Waveform

_MOST_OPENING_MESSAGES = 4096
"""How far to look for the first imaging line. The messages before it are held in memory."""


def with_borrowed_noise(
    header: ScanHeader, messages: Iterable[_LineOrWaveform], read_noise: Callable[[int], Prescan]
) -> tuple[ScanHeader, Iterator[_LineOrWaveform]]:
    """Return a scan's header and messages, with another measurement's noise in place of its own.

    Args:
        header: The scan's header.
        messages: Its lines, one by one, and its waveforms.
        read_noise: Returns the noise measurement, given the number of the scan's channels.
    """
    remaining = (message for message in messages if not _is_noise(message))
    opening = _through_first_imaging_line(remaining)
    imaging_line = opening[-1]
    try:
        prescan = read_noise(imaging_line.active_channels)
        noise = noise_lines_for(prescan, header, imaging_line.active_channels)
    except ExactGrappaError as error:
        raise ExactGrappaError(f"--noise: {error}") from error
    # Siemens' samples are conjugated when they are reconstructed. From now on the scan's vendor
    # decides that for the noise too, so any difference between the vendors is undone here.
    if is_oriented(imaging_line) and prescan.header.is_siemens != header.is_siemens:
        noise = [ismrmrd.Acquisition(line.getHead(), line.data.conj(), line.traj) for line in noise]
    return replace(header, noise_ids=()), chain(noise, opening, remaining)


def _is_noise(message: _LineOrWaveform) -> bool:
    return isinstance(message, ismrmrd.Acquisition) and bool(message.flags & flags.NOISE)


def _through_first_imaging_line(messages: Iterator[_LineOrWaveform]) -> list[_LineOrWaveform]:
    """Take messages up to and including the first imaging line, which shows the scan's coils."""
    opening = []
    for message in islice(messages, _MOST_OPENING_MESSAGES):
        opening.append(message)
        if isinstance(message, ismrmrd.Acquisition) and not message.flags & flags.NOT_IMAGE_DATA:
            return opening
    raise ExactGrappaError("the scan has no imaging lines to give the noise to")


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
