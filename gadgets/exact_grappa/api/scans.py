"""A raw scan's volumes, as the arrays that `fit` takes."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.acquired import to_samples
from exact_grappa.api.keywords import properties_of
from exact_grappa.api.wording import python_wording
from exact_grappa.assembly.multiband.separation import Reference
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.intake import Intake, PendingVolume
from exact_grappa.calibration.readout_noise import line_correlation
from exact_grappa.calibration.weighting import frequencies_of
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics, warning
from exact_grappa.common.errors import UsageError
from exact_grappa.common.settings import parse_settings
from exact_grappa.common.threads import working
from exact_grappa.core.arrays import Bools, Complexes
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.kspace.filters import band_correlation
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.replay import read_noise

_ARGUMENTS = ("kspace", "mask", "support", "covariance", "noise_samples", "noise_profile")
_READING = (
    "undersample",
    "acs",
    "support",
    "multiband",
    "fov_shift",
    "noise_source",
    "wait_for_close",
    "threads",
)


def _path(value: object, name: str) -> Path:
    if not isinstance(value, str | PathLike):
        raise UsageError(f"{name} must be the path of a file; for arrays, call fit")
    return Path(value)


@contextmanager
def opened(
    source: object, noise: object, warnings: list[Diagnostic]
) -> Iterator[tuple[Iterable[object], Context]]:
    """Give a scan's messages and context. Warnings join the list, and notes go to the log."""

    def report(diagnostic: Diagnostic) -> None:
        if diagnostic.is_warning:
            warnings.append(diagnostic)
        else:
            logging.getLogger("exact_grappa").log(diagnostic.level, "%s", diagnostic)

    prescan = None if noise is None else read_noise(_path(noise, "noise"))
    with open_scan(_path(source, "the scan")) as scan:
        yield scan.blocks, Context(scan.header, diagnostics=ScanDiagnostics(report), noise=prescan)


def _dense(lines: Lines, shape: tuple[int, ...]) -> Complexes:
    kspace = np.zeros((lines.coils, *shape, lines.planes), np.complex64)
    to_samples(lines, kspace)
    return kspace


def _block(acs: Lines) -> Complexes:
    acs = acs.moved(-acs.positions.min(axis=0))
    return _dense(acs, tuple(acs.positions.max(axis=0) + 1))


def _hidden_echo(pending: PendingVolume, shown: Bools) -> Correlation | None:
    """Return the correlation that a partial readout leaves, unless the zeros of `shown` tell it."""
    frequencies, readout = max(frequencies_of(pending), key=len), pending.readout
    if len(frequencies) == readout.length or not shown.all():
        return None
    return Correlation(band_correlation(frequencies, readout.planes))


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
        counters: Its `repetition`, `slice`, `contrast`, `phase` and `set`.
    """

    def __init__(self, pending: PendingVolume, echo: Bools) -> None:
        """`echo` marks the (x,) samples that may differ from zero."""
        sampling, acs = pending.volume.sampling, pending.acs.lines
        self._lines, self._echo = pending.volume.lines, echo
        self.mask, self.support = sampling.mask, sampling.support
        share = (np.ptp(np.flatnonzero(echo)) + 1) / len(echo)  # `fit` sees this in the zeros.
        self.covariance = pending.noise.covariance * sampling.variance[self.mask].mean() / share
        self.noise_samples, self.noise_profile = pending.noise.samples, pending.noise.profile
        self.counters: dict[str, int] = pending.volume.key._asdict()
        self.calibration: NDArray[Any]
        self._names: tuple[str, ...] = (*_ARGUMENTS[:2], "calibration", *_ARGUMENTS[2:])
        if isinstance(reference := pending.acs, Reference):
            self._names = (*_ARGUMENTS, "references", "member", "fov_shift")
            self.references = [_block(lines) for lines in reference.group.references]
            self.member, self.fov_shift = reference.member, reference.group.blips.shift
            self._lines = Blips.of(self.mask, self.fov_shift).applied(self._lines, self.member)
        elif pending.acs.kind in ("embedded", "centre") and not pending.reused:
            self.calibration = acs.mask(self.mask.shape)
        else:
            self.calibration = _block(acs)
        if correlation := pending.noise.correlation or _hidden_echo(pending, echo):
            self._names += ("noise_correlation",)
            readout, turns = pending.readout, pending.volume.turns
            self.noise_correlation = line_correlation(correlation, readout, turns, self.mask.shape)

    @cached_property
    def kspace(self) -> Complexes:
        """The samples, (coil, z, y, x). Until first used, only the acquired lines take memory."""
        kspace = _dense(self._lines, self.mask.shape)
        kspace[..., ~self._echo] = 0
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


def _echo(pending: PendingVolume, warnings: list[Diagnostic]) -> Bools:
    """Mark the (x,) samples that hold data. The others have only the rounding of two FFTs."""
    volume, readout = pending.volume, pending.readout
    size, variance = volume.lines.planes, volume.sampling.variance[volume.sampling.mask]
    if np.ptp(variance) > 1e-3 * variance.max():
        warnings.append(
            warning(
                "lines-differ-in-noise",
                "the lines differ in their averages, echoes or dwell times, which arrays cannot "
                "express; the maps of fit will be wrong, so use those of replay",
            )
        )
    # Cropping and ghost correction spread an echo over all samples.
    elif readout.passband == 1 and not readout.epi:
        first, last = (round(end * size) + size // 2 for end in volume.band)
        return np.isin(np.arange(size), np.arange(first, last + 1) % size)
    return np.ones(size, bool)


def read_scan(
    path: str | Path, *, noise: str | Path | None = None, **settings: object
) -> list[ScanVolume]:
    """Read a raw scan into the arrays that `fit` takes.

    `fit(**volume)` then gives the image and the maps of `replay`, but on the encoded matrix. Where
    lines differ in their noise, as with unequal averages, it cannot, and a warning says so.

    Args:
        path: Any file that `replay` reads.
        noise: A file with a separate noise measurement.
        **settings: Those that act before the fit: `undersample`, `acs`, `support`, `multiband`,
            `fov_shift`, `noise_source`, `wait_for_close` and `threads`.

    Returns:
        The volumes, in the order of `replay`. Each has `kspace`, `mask`, `calibration`, `support`,
            `covariance`, `noise_samples`, `noise_profile` and `counters`.

    Raises:
        ExactGrappaError: A setting is invalid, or the scan cannot be read.
    """
    volumes = []
    with python_wording() as notes:
        threads = parse_settings(properties := properties_of(settings)).threads
        for name in sorted(properties.keys() - set(_READING)):
            raise UsageError(f"{name} has no effect on read_scan; valid: {', '.join(_READING)}")
        with opened(path, noise, notes) as (messages, context), working(threads):
            intake = Intake(replace(context, properties=properties))
            for pending in intake.volumes(messages):
                volumes.append(ScanVolume(pending, _echo(pending, notes)))
    return volumes
