"""A volume of a raw scan, expressed as the arguments of `fit`."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.acquired import write_into_kspace
from exact_grappa.assembly.multiband.separation import SliceReference
from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.noise.along_x import correlation_by_line
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.kspace.filters import band_correlation
from exact_grappa.core.kspace.lines import Lines

_SAME_VARIANCE = 1e-3
"""Lines whose noise differs by a smaller share count as equally noisy."""


def _as_array(lines: Lines, shape: tuple[int, ...]) -> Complexes:
    """Return (coil, z, y, x) k-space of a (z, y) shape, with zeros where there is no line."""
    kspace = np.zeros((lines.coils, *shape, lines.planes), np.complex64)
    write_into_kspace(lines, kspace)
    return kspace


def _as_block(acs: Lines) -> Complexes:
    """Return the smallest (coil, z, y, x) block that holds the lines."""
    acs = acs.moved(-acs.positions.min(axis=0))
    return _as_array(acs, tuple(acs.positions.max(axis=0) + 1))


def _samples_with_data(volume: Volume, report: Report) -> Bools:
    """Mark the (x,) samples that hold data. The others hold only the rounding of two FFTs."""
    size, variance = volume.lines.planes, volume.sampling.variance[volume.sampling.mask]
    if np.ptp(variance) > _SAME_VARIANCE * variance.max():
        text = (
            "the lines differ in their averages, echoes or dwell times, which arrays cannot "
            "express; the maps of fit will be wrong, so use those of replay"
        )
        report(warning("lines-differ-in-noise", text))
        return np.ones(size, bool)
    if volume.readout.passband < 1 or volume.kspace.added_phase:
        return np.ones(size, bool)  # Cropping and a phase along x spread an echo over all samples.
    first, last = (round(end * size) + size // 2 for end in volume.kspace.shared_band)
    return np.isin(np.arange(size), np.arange(first, last + 1) % size)


def _correlation_of_partial_echo(volume: Volume, has_data: Bools) -> Correlation | None:
    """Return the correlation that a partial readout leaves, unless its zeros show it to `fit`."""
    frequencies = max(volume.kspace.frequencies, key=len)
    if len(frequencies) == volume.readout.length or not has_data.all():
        return None
    return Correlation(band_correlation(frequencies, volume.readout.planes))


class ScanVolume(Mapping[str, Any]):
    """One volume of `read_scan`. As a mapping it holds all but `counters`, for `fit(**volume)`.

    Attributes:
        kspace: (coil, z, y, x), averaged, without readout oversampling, and 0 where not acquired.
        mask: (z, y), the acquired lines.
        calibration: A (z, y) mask of the ACS, or a (coil, z, y, x) block if it is not in `kspace`.
        references: In its place for simultaneous multi-slice, with `member` and `fov_shift`: the
            single-band blocks of the slices that `kspace` holds.
        support: (z, y), the lines that the scan covers.
        covariance: (coil, coil), of one sample of `kspace`.
        noise_samples: How many samples `covariance` comes from, or None if it is not their mean.
        noise_profile: (x,), the factor on `covariance` in each plane, or None if it is flat.
        noise_correlation: Only where the lines were regridded, or are partial and cropped: the
            correlation of their noise along x. Its `matrix` is (x, x), and the rest tells the lines
            apart.
        counters: Its `repetition`, `slice`, `contrast`, `phase` and `set`, and its `average` if
            that was kept apart.
    """

    def __init__(self, chosen: ChosenVolume, report: Report) -> None:
        volume, acs, noise = chosen.volume, chosen.acs, chosen.noise
        self._lines, self._has_data = volume.lines, _samples_with_data(volume, report)
        self.counters: dict[str, int] = volume.key.counters
        # The volumes of a scan share their sampling, and the caller may change these arrays.
        self.mask, self.support = volume.sampling.mask.copy(), volume.sampling.support.copy()
        # `fit` sees the acquired share of the readout in the zeros, and scales the noise by it.
        share = (np.ptp(np.flatnonzero(self._has_data)) + 1) / len(self._has_data)
        self.covariance = noise.covariance * volume.sampling.variance[self.mask].mean() / share
        self.noise_samples, self.noise_profile = noise.samples, noise.profile

        noise_names = ["covariance", "noise_samples", "noise_profile"]
        if isinstance(acs, SliceReference):
            self.references = [_as_block(lines) for lines in acs.group.references]
            self.member, self.fov_shift = acs.member, acs.group.blips.shift
            self._names = ["kspace", "mask", "support", *noise_names]
            self._names += ["references", "member", "fov_shift"]
        else:
            self.calibration: NDArray[Any] = (
                acs.lines.mask(self.mask.shape) if chosen.holds_acs else _as_block(acs.lines)
            )
            self._names = ["kspace", "mask", "calibration", "support", *noise_names]
        correlation = noise.correlation or _correlation_of_partial_echo(volume, self._has_data)
        if correlation:
            self.noise_correlation = correlation_by_line(correlation, volume)
            self._names.append("noise_correlation")

    @cached_property
    def kspace(self) -> Complexes:
        """The samples, (coil, z, y, x). Until first used, only the acquired lines take memory."""
        kspace = _as_array(self._lines, self.mask.shape)
        kspace[..., ~self._has_data] = 0
        return kspace

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        shape = self._lines.coils, *self.mask.shape, self._lines.planes
        return f"<ScanVolume {shape}: {self.mask.sum()} of {self.support.sum()} lines>"
