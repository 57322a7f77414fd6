"""The dwell time of each line in a .dat file: the time between its samples, in microseconds.

The variance of a sample's noise is inversely proportional to the dwell time. So the noise map
depends on the ratio of the noise lines' dwell time to the imaging lines'. The protocol states the
latter. The file does not store the former, which is inferred by the rules that
docs/reference/formats.md lists.
"""

import numpy as np
from numpy.typing import NDArray

from exact_grappa.formats.raw.siemens.definitions import Heads, is_noise
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol

_ADJUSTMENT_NOISE_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
"""The protocol names of the coil adjustments, and the dwell time of their noise lines."""
_XA_NOISE_DWELL_US = 5.0
"""The dwell time of all noise lines under the XA software."""
_NOISE_HZ_PER_PIXEL = 130
"""The bandwidth of any other noise line, whose dwell time therefore follows from its length."""
_VD_NOISE_LINE_TICKS = 76800
"""From VD on, a dwell time is whole ticks of 100 ns. A line of about 1 / 130 s has this many."""


def is_adjustment(measurement: DatMeasurement) -> bool:
    """Say whether a measurement is the coil adjustment, which has the noise for later scans."""
    return measurement.protocol.text("tProtocolName") in _ADJUSTMENT_NOISE_DWELL_US


class DwellTimes:
    """The dwell times of one measurement's lines."""

    def __init__(self, measurement: DatMeasurement) -> None:
        self._is_vb = measurement.is_vb
        self._by_echo = echo_dwells(measurement.protocol)
        self._of_noise = _fixed_noise_dwell(measurement, stated=self._by_echo[0])

    def of(self, heads: Heads) -> NDArray[np.float64]:
        """Return each line's dwell time in microseconds, (line,)."""
        echo = heads["Counter"]["Eco"]
        imaging_dwell = self._by_echo[np.where(echo < len(self._by_echo), echo, 0)]
        return np.where(is_noise(heads), self._noise_dwell(heads), imaging_dwell)

    def _noise_dwell(self, heads: Heads) -> float | NDArray[np.float64]:
        if self._of_noise:
            return self._of_noise
        samples = heads["SamplesInScan"].astype(np.float64)
        if self._is_vb:
            return 1e6 / _NOISE_HZ_PER_PIXEL / samples
        return (_VD_NOISE_LINE_TICKS // samples) / 10


def echo_dwells(protocol: SiemensProtocol) -> NDArray[np.float64]:
    """Return each echo's dwell time, (echo,). An echo that states none has the first echo's."""
    echoes = range(protocol.echo_count)
    nanoseconds = [protocol.number(f"sRXSPEC.alDwellTime[{echo}]") for echo in echoes]
    dwells = np.array(nanoseconds) / 1000
    return np.where(dwells > 0, dwells, dwells[0])


def _fixed_noise_dwell(measurement: DatMeasurement, stated: float) -> float:
    """Return the dwell time of all the noise lines, or 0 if each line's length sets its own."""
    protocol = measurement.protocol
    if not is_adjustment(measurement) and _has_only_noise(measurement):
        return stated  # With no other lines, the protocol can only be describing these.
    if protocol.is_xa:
        return _XA_NOISE_DWELL_US
    return _ADJUSTMENT_NOISE_DWELL_US.get(protocol.text("tProtocolName"), 0)


def _has_only_noise(measurement: DatMeasurement) -> bool:
    return all(is_noise(heads).all() for heads, _ in measurement.batches())
