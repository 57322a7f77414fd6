"""A prescan's lines, matched to a scan's coils and dwell time."""

from collections.abc import Callable, Iterable

import ismrmrd
import numpy as np

from exact_grappa.assembly.readout import Readout
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.prescan import prescan_noise
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import dwell_of, kept_samples
from exact_grappa.mrd.header import ScanHeader

MOST_NOISE_SAMPLES = 2**18
"""Per channel. More would refine the noise map by less than 0.1 %, and are not kept."""
_MOST_BYTES = 2**28


class Prescan:
    """The noise lines of one measurement."""

    def __init__(self, header: ScanHeader) -> None:
        self.header = header
        self.acquisitions: list[ismrmrd.Acquisition] = []
        """The lines that were kept, as they came, so that they can be stored."""
        self.measurement_id = header.measurement_id
        self.line_count = 0
        self.nbytes = 0
        self._labels = header.coil_labels
        self._lines: dict[tuple[int, int, float], list[Complexes]] = {}
        self._samples: dict[int, int] = {}
        self._latest: tuple[object, Noise | None, list[str]] | None = None
        """What the latest measurement depended on, its result and its warnings."""

    @classmethod
    def read(cls, header: ScanHeader, messages: Iterable[object]) -> "Prescan":
        """Collect the noise lines of a separate measurement."""
        prescan = cls(header)
        for message in messages:
            if isinstance(message, ismrmrd.Acquisition) and message.flags & flags.NOISE:
                prescan.add(message)
        if not prescan.line_count:
            raise ExactGrappaError("the noise measurement has no line flagged as noise")
        return prescan

    def add(self, acquisition: ismrmrd.Acquisition) -> None:
        """Take a noise line."""
        samples = kept_samples(acquisition)
        coils, count = samples.shape
        if not np.isfinite(samples).all():
            raise ExactGrappaError("the noise samples hold NaN or infinity")
        if self._samples.get(coils, 0) < MOST_NOISE_SAMPLES and self.nbytes < _MOST_BYTES:
            self._lines.setdefault((coils, count, dwell_of(acquisition)), []).append(samples.copy())
            self._samples[coils] = self._samples.get(coils, 0) + count
            self.acquisitions.append(acquisition)
            self.line_count += 1
            self.nbytes += samples.nbytes + 256

    def _labels_are_unusable(self, header: ScanHeader, coils: int) -> bool:
        """Say whether both have coil labels that differ, but do not number their channels."""
        own, wanted = self._labels, header.coil_labels
        counted = len(own) in self._samples and len(wanted) == coils
        return bool(own and wanted) and own != wanted and not counted

    def channels(self, header: ScanHeader, coils: int) -> tuple[int, list[int]]:
        """Return the channel count of the lines to use, and where the scan's coils are in them."""
        own, wanted = self._labels, header.coil_labels
        if own != wanted and len(own) in self._samples and len(wanted) == coils:
            # Names identify an element; numbers help only where names repeat.
            named = len({name for name, _ in own}) == len(own) and all(name for name, _ in own)
            have, need = ([label[: 1 if named else 2] for label in some] for some in (own, wanted))
            if absent := [label for label in need if label not in have]:
                raise ExactGrappaError(
                    f"the noise measurement lacks the scan's coil {quoted(' '.join(absent[0]))}; "
                    "supply this coil set's noise, or set noise_source=mad"
                )
            if len(set(need)) < coils:
                raise ExactGrappaError("the coil labels repeat, so the noise cannot be matched")
            return len(own), [have.index(label) for label in need]
        if coils not in self._samples:
            counts = " or ".join(map(str, sorted(self._samples)))
            raise ExactGrappaError(
                f"the noise has {counts} channels and the scan has {coils}; supply this coil "
                "set's noise, or set noise_source=mad"
            )
        return coils, list(range(coils))

    def _is_conjugated(self, readout: Readout) -> bool:
        """Say whether the samples need Siemens' Fourier sign undone, as the scan's would."""
        return self.header.is_siemens and readout.oriented

    def noise(
        self, header: ScanHeader, coils: int, readout: Readout, warn: Callable[[str], None]
    ) -> Noise | None:
        """Return the noise of a scan's imaging samples, or None if the lines hold only zeros."""
        channels, order = self.channels(header, coils)
        if self._labels_are_unusable(header, coils):
            warn(
                "the coil labels of the noise measurement and the scan differ, but are not one "
                "for each channel; the channels are taken to be in the same order"
            )
        inputs = self.line_count, channels, order, readout
        if not (latest := self._latest) or latest[0] != inputs:
            blocks = [
                np.array(lines)[:, order]
                * (dwell / readout.dwell if dwell and readout.dwell else 1) ** 0.5
                for (line_coils, _, dwell), lines in self._lines.items()
                if line_coils == channels
            ]
            if self._is_conjugated(readout):
                blocks = [block.conj() for block in blocks]
            notes: list[str] = []
            noise = prescan_noise(blocks, readout.planes, readout.passband, notes.append)
            latest = self._latest = inputs, noise, notes
        for note in latest[2]:
            warn(note)
        return latest[1]
