"""The noise prescan: lines that are acquired without excitation, to measure the coils' noise.

They open a scan, or form a measurement of their own that later scans name in their headers. Such a
measurement may have more channels than the scan, or have them in another order.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.covariance.echoes import EchoSearch
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import dwell_of, kept_samples
from exact_grappa.mrd.header import ScanHeader

MOST_NOISE_SAMPLES = 2**18
"""For each channel. More would refine the noise map by less than 0.1 %, and are not kept."""
_MOST_BYTES = 2**28
"""Bounds a prescan whose lines have many different channel counts."""
_LINE_OVERHEAD_BYTES = 256
"""Counted for each line besides its samples, so that tiny lines meet that bound too."""


@dataclass(frozen=True, eq=False)
class Prescan:
    """The noise lines of one measurement. There is at least one.

    Attributes:
        header: The header of the measurement that they belong to.
        acquisitions: The lines, as they came.
        nbytes: The memory that they take.
    """

    header: ScanHeader
    acquisitions: tuple[ismrmrd.Acquisition, ...]
    nbytes: int

    @classmethod
    def read(cls, header: ScanHeader, messages: Iterable[object]) -> "Prescan":
        """Collect the noise lines among the acquisitions of a separate measurement.

        If none is flagged as noise, it is taken for a scan without excitation, all of whose lines
        are noise.

        Raises:
            ExactGrappaError: It has no lines, or they are damaged, or they plainly hold signal.
        """
        buffer, echoes, has_flags = PrescanBuffer(header), EchoSearch(), False
        for message in messages:
            if not isinstance(message, ismrmrd.Acquisition):
                continue
            is_flagged = bool(message.flags & flags.NOISE)
            if is_flagged and not has_flags:
                buffer, echoes, has_flags = PrescanBuffer(header), EchoSearch(), True
            if is_flagged == has_flags:
                buffer.add(message)
                # Even a full buffer does not end the search: the centre of k-space may come late.
                echoes.add(kept_samples(message), message.center_sample - message.discard_pre)
        prescan = buffer.prescan()
        if prescan is None:
            raise ExactGrappaError("the noise measurement has no lines")
        echoes.refuse_signal()
        return prescan

    @property
    def measurement_id(self) -> str:
        """The name by which later scans refer to it. It may be empty."""
        return self.header.measurement_id

    @property
    def _channel_counts(self) -> set[int]:
        return {line.active_channels for line in self.acquisitions}

    def _labels_fit_channels(self, scan: ScanHeader, coils: int) -> bool:
        """Say whether both the prescan and a scan have one coil label for each channel."""
        own_labels = self.header.coil_labels
        return len(own_labels) in self._channel_counts and len(scan.coil_labels) == coils

    def has_unusable_labels(self, scan: ScanHeader, coils: int) -> bool:
        """Say whether its coil labels differ from a scan's, but cannot be matched to channels."""
        own, theirs = self.header.coil_labels, scan.coil_labels
        return bool(own and theirs) and own != theirs and not self._labels_fit_channels(scan, coils)

    def channels(self, scan: ScanHeader, coils: int) -> tuple[int, list[int]]:
        """Match the channels of a scan to those of the prescan, by their labels if they have any.

        Args:
            scan: The header of the scan.
            coils: The number of its channels.

        Returns:
            The channel count of the noise lines to use, and where in them each of the scan's is.
        """
        own, theirs = self.header.coil_labels, scan.coil_labels
        if own != theirs and self._labels_fit_channels(scan, coils):
            return len(own), _order_by_label(own, theirs)
        if coils not in self._channel_counts:
            counts = " or ".join(map(str, sorted(self._channel_counts)))
            raise ExactGrappaError(f"the noise has {counts} channels and the scan has {coils}")
        return coils, list(range(coils))


def _order_by_label(
    own: tuple[tuple[str, str], ...], wanted: tuple[tuple[str, str], ...]
) -> list[int]:
    """Find each wanted (name, number) label. Numbers count only where the names do not suffice."""
    names = [name for name, _ in own]
    parts = 1 if all(names) and len(set(names)) == len(names) else 2
    available = [label[:parts] for label in own]
    needed = [label[:parts] for label in wanted]
    absent = [label for label in needed if label not in available]
    if absent:
        raise ExactGrappaError(
            f"the noise measurement lacks the scan's coil {quoted(' '.join(absent[0]))}"
        )
    if len(set(needed)) < len(needed):
        raise ExactGrappaError("the coil labels repeat, so the noise cannot be matched")
    return [available.index(label) for label in needed]


class PrescanBuffer:
    """Collects the noise lines of a measurement while they arrive.

    Attributes:
        lines: Those that were kept so far.
    """

    def __init__(self, header: ScanHeader) -> None:
        self.lines: list[ismrmrd.Acquisition] = []
        self._header = header
        self._samples_by_channel_count: Counter[int] = Counter()
        self._nbytes = 0
        self._prescan: Prescan | None = None

    def add(self, line: ismrmrd.Acquisition) -> None:
        """Take a noise line, or refuse one that is damaged."""
        samples = kept_samples(line)
        channels, count = samples.shape
        dwell_of(line)  # This refuses a negative dwell time.
        if not np.isfinite(samples).all():
            raise ExactGrappaError("the noise samples hold NaN or infinity")
        has_enough = self._samples_by_channel_count[channels] >= MOST_NOISE_SAMPLES
        if not has_enough and self._nbytes < _MOST_BYTES:
            self.lines.append(line)
            self._samples_by_channel_count[channels] += count
            self._nbytes += samples.nbytes + _LINE_OVERHEAD_BYTES
            self._prescan = None

    def prescan(self) -> Prescan | None:
        """Return the lines so far, if any: the same object again, until another line is kept."""
        if self._prescan is None and self.lines:
            self._prescan = Prescan(self._header, tuple(self.lines), self._nbytes)
        return self._prescan
