"""Store the values of a series as 16-bit integers, with a window that shows them well.

    value = pixel * RescaleSlope

A whole series has one slope, since some programs read only that of the first slice. There is no
intercept, so a voxel without data stays exactly 0. A series with negative values is signed.
"""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results.dicom.text import decimal
from exact_grappa.formats.results.real_series import RealSeries
from exact_grappa.mrd.images import GFACTOR, IMAGE, SNR

_WINDOW_PERCENTILE = 99.5
"""The percentile of the nonzero values that is shown as white. It ignores a few bright voxels."""
_MAP_MARGIN = 1.1
"""A map's window ends this far above its percentile, or a uniform map would be all white."""
_LEAST_WHITE_GFACTOR = 2
"""The window of g reaches at least this far, so that a harmless g does not look bright."""
_COARSE_SHARE = 0.01
"""Rounding is reported if it can change a map's median by more than this share. That takes a
maximum of over 600 times the median."""


@dataclass(frozen=True)
class PixelScale:
    """How the values of a series are stored and shown.

    Attributes:
        slope: The value of the pixel 1, exactly as the files state it.
        is_signed: Whether pixels are int16, and not uint16.
        black: The value at the lower end of the window.
        white: The value at its upper end.
    """

    slope: float
    is_signed: bool
    black: float
    white: float

    def attributes(self, values: Reals) -> Dataset:
        """Return the pixels of one (y, x) slice, and the attributes that describe them."""
        pixels = np.rint(values.astype(float) / self.slope)
        dataset = Dataset()
        dataset.Rows, dataset.Columns = values.shape
        dataset.SamplesPerPixel = 1
        dataset.PhotometricInterpretation = "MONOCHROME2"
        dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
        dataset.PixelRepresentation = int(self.is_signed)
        dataset.add_new("PixelData", "OW", pixels.astype(_pixel_type(self.is_signed)).tobytes())
        dataset.RescaleSlope, dataset.RescaleIntercept = decimal(self.slope), "0"
        dataset.RescaleType = "US"  # "Unspecified".
        dataset.WindowCenter = decimal((self.black + self.white) / 2)
        dataset.WindowWidth = decimal(self.white - self.black)
        # The default function is made for integers, and allows no width below 1 (C.11.2.1.2).
        dataset.VOILUTFunction = "LINEAR_EXACT"
        return dataset


def _pixel_type(is_signed: bool) -> np.dtype[np.integer]:
    return np.dtype("<i2" if is_signed else "<u2")


def pixel_scale(series: RealSeries, report: Report) -> PixelScale:
    """Choose the scale that just holds a series, and warn if it is coarse for a map.

    Raises:
        ExactGrappaError: A value is not finite.
    """
    is_signed = False
    levels = []  # The median, the window's percentile and the maximum of each volume.
    for stack in series.stacks.values():
        for counters in stack.volumes:
            values = series.values(stack, counters)
            if not np.isfinite(values).all():
                raise ExactGrappaError(
                    f"the {series.name()} series holds NaN or infinity, which DICOM's integers "
                    "cannot; export it with --format nifti"
                )
            is_signed |= bool(values.min() < 0)
            if values.any():
                levels.append(
                    np.percentile(abs(values[values != 0]), [50, _WINDOW_PERCENTILE, 100])
                )
    median, bright, peak = np.max(levels, axis=0).tolist() if levels else (1, 1, 1)
    slope = float(decimal(peak / np.iinfo(_pixel_type(is_signed)).max))

    # In an image and its SNR, the median is often that of the air, which may well be coarse.
    if series.kind not in (None, IMAGE, SNR) and slope / 2 > _COARSE_SHARE * median:
        report(
            warning(
                "dicom-coarse-values",
                f"the {series.name()} series reaches {peak:.3g}, so 16 bits hold it in steps of "
                f"{slope:.2g}, against a median of {median:.3g}; --format nifti keeps every digit",
            )
        )
    return PixelScale(slope, is_signed, *_window(series, bright, is_signed))


def _window(series: RealSeries, bright: float, is_signed: bool) -> tuple[float, float]:
    """Return the values that are shown as black and as white."""
    if series.is_phase:
        return -np.pi, np.pi
    if series.kind is None:
        return (-bright if is_signed else 0), bright
    if series.kind == IMAGE:
        return 0, bright
    least_white = _LEAST_WHITE_GFACTOR if series.kind == GFACTOR else 0
    return 0, max(bright * _MAP_MARGIN, least_white)
