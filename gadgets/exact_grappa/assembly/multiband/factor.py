"""Whether a scan is multiband, and what that changes in the reading of its header."""

from dataclasses import replace

from exact_grappa.common.settings import Settings
from exact_grappa.mrd.header import ScanHeader


def multiband_factor(header: ScanHeader, settings: Settings) -> int:
    """Return the number of slices that are excited together. The setting outweighs the header."""
    if settings.multiband:
        return settings.multiband
    return header.encodings[0].multiband if header.encodings else 1


def with_separate_calibration(header: ScanHeader) -> ScanHeader:
    """Declare the ACS separate: its lines show one slice, and never join a collapsed image."""
    encodings = (replace(encoding, calibration_mode="separate") for encoding in header.encodings)
    return replace(header, encodings=tuple(encodings))
