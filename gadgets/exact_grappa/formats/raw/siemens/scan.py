"""A .dat file as a scan: its last measurement, with the noise of an earlier one."""

from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO

from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.ismrmrd.scan import Contents
from exact_grappa.formats.raw.siemens.header import header_of
from exact_grappa.formats.raw.siemens.lines import acquisitions, has
from exact_grappa.formats.raw.siemens.measurement import (
    DatFile,
    DatMeasurement,
    Heads,
    find_measurements,
)
from exact_grappa.formats.raw.siemens.summary import MeasurementSummary, NoiseLines
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import parse_header

_NOISE_DEPENDENCY = 2


def _uid(measurement: DatMeasurement) -> int:
    return measurement.protocol.whole("MeasUID")


def _earlier_noise(earlier: list[DatMeasurement], named: int) -> Iterator[NoiseLines]:
    """Yield the noise of the measurement that the scan names, and then the latest first."""
    for measurement in sorted(earlier, key=lambda each: (_uid(each) != named, -each.start)):
        yield from MeasurementSummary.of(measurement).noise.values()


def read_dat(stream: BinaryIO, name: str, as_noise: bool) -> Contents:
    """Begin to read an open file. `as_noise` leaves out every line that is not noise."""
    *earlier, scan = find_measurements(file := DatFile(stream, name))
    summary = MeasurementSummary.of(scan)
    if not summary.count:
        raise file.damaged("its last measurement has no lines")
    own = max(summary.noise.values(), key=lambda each: len(each.coils.ids), default=None)
    coils = summary.coils or (own.coils if own else None)
    needed = scan.protocol.whole("ReconMeasDependencies", _NOISE_DEPENDENCY)
    borrowed, noise_count, keeps_noise = iter(()), summary.noise_count, True
    for noise in _earlier_noise(earlier, needed):
        if not (coils and (order := noise.coils.places_of(coils))):
            needed = needed or _uid(noise.measurement)  # The scan then gets a warning.
            continue
        if not own or noise.samples > own.samples:
            borrowed = acquisitions(noise.measurement, noise.among, order)
            noise_count, keeps_noise = noise.count, False
        needed = 0
        break

    def wanted(heads: Heads) -> Bools:
        is_noise = has(heads, "NOISEADJSCAN")
        return (is_noise & keeps_noise) | (~is_noise & (not as_noise))

    # On every line of a scan, the flag cannot mean a surface-coil scan.
    cleared = flags.SURFACE_COIL if summary.coils and summary.all_gain_corrected else 0
    lines = chain(borrowed, acquisitions(scan, wanted, cleared=cleared))
    count = noise_count + (0 if as_noise else summary.count - summary.noise_count)
    return parse_header(header_of(scan.protocol, summary, coils, needed)), lines, count
