"""Read a Siemens .dat file as a scan: its last measurement, with the noise of an earlier one.

The scan usually has one noise line of its own or none, and names a coil adjustment that has many.
If the file holds that adjustment, its noise lines are given first, in place of the scan's own.
"""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import with_diagnostics
from exact_grappa.formats.raw.siemens.coils import LineCoils
from exact_grappa.formats.raw.siemens.definitions import Heads, is_noise
from exact_grappa.formats.raw.siemens.dwell import echo_dwells
from exact_grappa.formats.raw.siemens.header import ismrmrd_header
from exact_grappa.formats.raw.siemens.lines import acquisitions
from exact_grappa.formats.raw.siemens.measurement import DatFile, DatMeasurement, find_measurements
from exact_grappa.formats.raw.siemens.summary import MeasurementSummary, NoiseSet
from exact_grappa.mrd.header import ScanHeader, parse_header

_NOISE_DEPENDENCY_INDEX = 2
"""The place of the noise measurement's UID in the protocol's list ReconMeasDependencies."""
_MOST_VOXELS_PER_SAMPLE = 1000
"""Acceleration and partial Fourier together leave some tens of voxels for each sample. Far more
than that is a damaged protocol, whose matrix would take memory that the file does not justify."""
_SMALL_MATRIX_VOXELS = 2**20
"""A matrix up to this size takes little memory, and is accepted whatever the file holds."""


class _EarlierNoise(NamedTuple):
    """The outcome of looking for a scan's noise in the measurements before it.

    Attributes:
        noise: The lines that have all the scan's coils, or None.
        channel_order: The index in those lines of each of the scan's coils.
        missing_uid: If there are no such lines, the UID of the measurement that should have had
            them, or 0. The header names that measurement, so that the scan gets a warning.
    """

    noise: NoiseSet | None = None
    channel_order: list[int] | None = None
    missing_uid: int = 0


def read_dat(stream: BinaryIO, label: str, as_noise: bool) -> Scan:
    """Return the scan in a .dat file.

    Args:
        stream: The file, which must be seekable and stay open while the scan is read.
        label: What error messages call the file.
        as_noise: Whether to leave out every line that is not noise. A file without any noise lines
            may be a scan at 0 V, so it keeps them all.
    """
    file = DatFile(stream, label)
    *earlier_measurements, measurement = find_measurements(file)
    summary = MeasurementSummary.of(measurement)
    if summary.line_count == 0:
        raise file.damaged("its last measurement has no lines")

    own_noise = max(
        summary.noise_sets.values(), key=lambda noise: len(noise.coils.ids), default=None
    )
    coils = summary.imaging_coils
    if coils is None and own_noise is not None:
        coils = own_noise.coils
    named_uid = measurement.protocol.integer("ReconMeasDependencies", _NOISE_DEPENDENCY_INDEX)
    earlier = _find_earlier_noise(earlier_measurements, named_uid, coils)

    noise = earlier.noise
    as_noise = as_noise and (noise is not None or own_noise is not None)
    if noise is not None and (own_noise is None or noise.sample_count > own_noise.sample_count):
        lines: Iterator[ismrmrd.Acquisition] = chain(
            acquisitions(noise.measurement, noise.contains, earlier.channel_order),
            _own_lines(measurement, summary, with_noise=False, with_others=not as_noise),
        )
        count = noise.line_count
    else:
        lines = _own_lines(measurement, summary, with_noise=True, with_others=not as_noise)
        count = summary.noise_line_count
    if not as_noise:
        count += summary.line_count - summary.noise_line_count
    xml = ismrmrd_header(measurement, summary, coils, earlier.missing_uid)
    xml = with_diagnostics(xml, _diagnostics(measurement, summary))
    header = parse_header(xml)
    if not as_noise:
        _check_matrix(header, summary, file)
    return Scan(header, lines, count)


def _check_matrix(header: ScanHeader, summary: MeasurementSummary, file: DatFile) -> None:
    """Refuse a large matrix that the file's samples could not begin to fill."""
    samples = summary.imaging_sample_count
    if samples == 0 or not header.encodings:
        return
    z, y, x = header.encodings[0].encoded.matrix
    if z * y * x > max(_SMALL_MATRIX_VOXELS, _MOST_VOXELS_PER_SAMPLE * samples):
        raise file.damaged(
            f"its protocol states a matrix of {x} x {y} x {z}, and its imaging lines have only "
            f"{samples:,} samples"
        )


def _find_earlier_noise(
    measurements: list[DatMeasurement], named_uid: int, coils: LineCoils | None
) -> _EarlierNoise:
    """Try the measurement that the scan names, and then the others from the latest back."""

    def preference(measurement: DatMeasurement) -> tuple[bool, int]:
        return measurement.uid == named_uid, measurement.start

    missing_uid = named_uid
    for measurement in sorted(measurements, key=preference, reverse=True):
        for noise in MeasurementSummary.of(measurement).noise_sets.values():
            channel_order = None if coils is None else noise.coils.indices_of(coils)
            if channel_order is not None:
                return _EarlierNoise(noise, channel_order)
            if missing_uid == 0:
                missing_uid = measurement.uid
    return _EarlierNoise(missing_uid=missing_uid)


def _own_lines(
    measurement: DatMeasurement, summary: MeasurementSummary, with_noise: bool, with_others: bool
) -> Iterator[ismrmrd.Acquisition]:
    """Return the scan's noise lines, its other lines, both or neither."""

    def select(heads: Heads) -> Bools:
        return np.where(is_noise(heads), with_noise, with_others)

    return acquisitions(measurement, select, summary=summary)


def _diagnostics(measurement: DatMeasurement, summary: MeasurementSummary) -> list[Diagnostic]:
    """Return what the user must be told, and what the acquisitions will no longer show."""
    found = [*summary.used_flags.warnings(), *summary.calibration.notes()]
    coils = summary.imaging_coils
    if coils is not None and len(coils.ids) in summary.lacks_gain_factors:
        text = (
            "some lines were received with another gain (Siemens' flag RAWDATACORRECTION), and the "
            "protocol has no correction factors for their coils; they are used as they are, so the "
            "image and the maps may be wrong"
        )
        found.append(warning("gain-factors-missing", text))
    if (
        coils is not None
        and not summary.counts_echoes
        and np.ptp(echo_dwells(measurement.protocol))
    ):
        text = (
            "the protocol lists echoes of different dwell times, but no line has an echo counter; "
            "all are given the first echo's dwell time, so the other echoes' noise maps may be "
            "wrongly scaled"
        )
        found.append(warning("echo-dwell-unknown", text))
    return found
