"""The `console` gadget: turn float volumes into integer slices, which a scanner's console can show.

It is the last gadget of the chain `exact_grappa_scanner`. Each volume is scaled and rounded,

    pixel = round(value * GADGETRON_ScaleRatio)

and sent slice by slice, with attributes that undo the scale and suggest a window. The attributes'
names follow python-ismrmrd-server and Gadgetron; docs/how-to/online.md lists them.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd.attributes.scan_warnings import CONSOLE_CODE_PREFIX, with_warnings
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.images import GFACTOR, IMAGE, PREFIX, SERIES, Attributes, PeakAndMean, Series
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

GFACTOR_SCALE = 100
"""The pixel value of g = 1, as in Gadgetron's own g-factor slices."""
_DEFAULT_BITS = 12
"""The bits of a pixel, unless the scanner says that it can store more."""
_MOST_BITS = 16
"""Slices are uint16."""
_HEADROOM = 2
"""A scale is chosen so that a volume this many times as bright would still fit. Later volumes can
then keep the scale, at the cost of one bit."""
_WINDOW_PERCENTILE = 99.5
"""The percentile of the nonzero pixels that is shown as white. It ignores a few bright voxels."""
_MAP_MARGIN = 1.1
"""A map's window ends this far above its percentile, or a uniform map would be all white."""
_LEAST_WHITE_GFACTOR = 3
"""The window of g reaches at least this far, so that a harmless g does not look bright."""
_DECIMALS = 14
"""The most digits after the point: DICOM's decimal strings have at most 16 characters."""

_DROPS_PHASE = warning(
    CONSOLE_CODE_PREFIX + "drops-phase", "console slices hold the magnitude, and no phase"
)


def console(images: Iterable[object], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn the float volumes of every series into uint16 slices.

    A warning about a volume goes to the scan's diagnostics. It also goes into the attributes of
    that volume's slices, since under Gadgetron only attributes reach the client.
    """
    largest_pixel = _largest_pixel(context.header)
    scales = _Scales(largest_pixel)
    slices_sent: Counter[Series] = Counter()
    for volume in volumes_only(images):
        series = SERIES[volume.image_series_index]
        values = abs(volume.data[0]).astype(float)
        found = PeakAndMean.of(values)
        if not math.isfinite(found.peak):
            raise ExactGrappaError(f"the {series.name} volume holds NaN or infinity")

        scale, slope = scales.choose(series, found.peak)
        rounded = np.rint(values * scale)
        pixels = np.minimum(rounded, largest_pixel).astype(np.uint16)
        attributes = {**volume.meta, **_display_attributes(series, pixels, scale, slope)}

        warnings = [_DROPS_PHASE] if np.iscomplexobj(volume.data) else []
        clipped = int((rounded > largest_pixel).sum())
        if clipped:
            attributes[PREFIX + "ClippedVoxels"] = str(clipped)
            text = f"{clipped} voxels of g are clipped at {largest_pixel / scale:g}"
            warnings.append(warning(CONSOLE_CODE_PREFIX + "clips-gfactor", text))
        context.diagnostics.extend(warnings)

        first_index = slices_sent[series] + 1
        slices = _slices(volume, pixels, with_warnings(attributes, warnings), first_index)
        # If an earlier gadget has changed the volume, its record stays, and gives the slices away.
        recorded = PeakAndMean.recorded(volume.meta)
        is_changed = recorded is not None and not recorded.agrees_with(found)
        for image in slices:
            if not is_changed:
                image.meta.update(PeakAndMean.of(image.data / scale).attribute())
            yield image
        slices_sent[series] += len(pixels)


def volumes_only(images: Iterable[object]) -> Iterator[ismrmrd.Image]:
    """Pass on the float volumes of this package's series, and refuse any other message."""
    return map(_checked_volume, images)


def _checked_volume(image: object) -> ismrmrd.Image:
    if not (
        isinstance(image, ismrmrd.Image)
        and image.image_series_index in SERIES
        and image.data.dtype.kind in "fc"
        and image.channels == 1
    ):
        raise ExactGrappaError(
            "snr and console take the float volumes of reconstruct and gfactor; put them after "
            "the merge, with console last"
        )
    return image


def _largest_pixel(header: ScanHeader) -> int:
    """A scanner that can store more than 12 bits says so in the user parameter BitsStored."""
    root = parse_xml(clean_xml(header.xml, "the header"), "the header")
    stated = root.findtext("userParameters/userParameterLong[name='BitsStored']/value", "").strip()
    valid = [str(bits) for bits in range(_DEFAULT_BITS, _MOST_BITS + 1)]
    bits = int(stated) if stated in valid else _DEFAULT_BITS
    return 2**bits - 1


class _Scales:
    """The scale of each series. A series keeps its scale for as long as its volumes fit.

    Only g, whose scale is fixed, can clip.
    """

    def __init__(self, largest_pixel: int) -> None:
        self._largest_pixel = largest_pixel
        self._current: dict[Series, float] = {GFACTOR: GFACTOR_SCALE}
        self._first_of_image: float | None = None

    def choose(self, series: Series, peak: float) -> tuple[float, float]:
        """Return the scale for a volume whose largest value is `peak`, and DICOM's RescaleSlope.

        The slope restores a map's values. The image, whose units are arbitrary, is taken to the
        scale that it began with, so that equal slices are equal after the rescaling.
        """
        if series != GFACTOR and peak > 0:
            if series not in self._current or peak * self._current[series] > self._largest_pixel:
                self._current[series] = _round_down(self._largest_pixel / _HEADROOM / peak)
            if series == IMAGE and self._first_of_image is None:
                self._first_of_image = self._current[series]
        scale = self._current.get(series, 1.0)  # A series has no scale while it is all zeros.
        if series == IMAGE and self._first_of_image is not None:
            return scale, self._first_of_image / scale
        return scale, 1 / scale


def _round_down(value: float) -> float:
    """Return the largest 1, 2 or 5 times a power of ten that does not exceed `value`."""
    power = math.floor(math.log10(value))
    candidates = (
        float(f"{digit}e{exponent}") for exponent in (power - 1, power) for digit in (1, 2, 5)
    )
    return max(candidate for candidate in candidates if candidate <= value)


def _display_attributes(
    series: Series, pixels: NDArray[np.uint16], scale: float, slope: float
) -> Attributes:
    """Return the attributes that tell a console how to name and show a volume's `pixels`."""
    nonzero = pixels[pixels > 0]
    white = float(np.percentile(nonzero, _WINDOW_PERCENTILE)) if nonzero.size else 1
    if series != IMAGE:
        white *= _MAP_MARGIN
    if series == GFACTOR:
        white = max(white, _LEAST_WHITE_GFACTOR * scale)
    # Gadgetron's window is in pixel values, and an odd top makes its centre a whole number.
    pixel_centre, pixel_width = _window(math.ceil(white) | 1)
    centre, width = _window(white * slope)  # DICOM's window applies after the rescaling.
    description = series.name.upper()
    return {
        "DataRole": "Image" if series == IMAGE else "Quantitative",
        "SequenceDescriptionAdditional": description,
        "SeriesDescriptionAdditional": f"_{description}",  # Appended to the protocol's name.
        "GADGETRON_SeqDescription": description,
        "GADGETRON_ScaleRatio": f"{scale:g}",
        "GADGETRON_WindowCenter": pixel_centre,
        "GADGETRON_WindowWidth": pixel_width,
        "Keep_image_geometry": "1",
        "RescaleSlope": f"{slope:g}",
        "RescaleIntercept": "0",
        "WindowCenter": centre,
        "WindowWidth": width,
    }


def _window(white: float) -> tuple[str, str]:
    """Return the centre and width that show 0 as black and the value `white` as white.

    DICOM's linear function (PS3.3 C.11.2.1.2.1) spans the width less 1, about the centre less 0.5.
    Both are whole numbers, unless the values would then fill less than half of the window.
    """
    width: float = 2 * math.ceil((white + 1) / 2)
    if width - 1 > 2 * white:
        least_span = 2 * 10**-_DECIMALS
        width = 1 + max(float(f"{white:.3g}"), least_span)
    return _decimal_string(width / 2), _decimal_string(width)


def _decimal_string(value: float) -> str:
    """Write a positive number in the 16 characters that DICOM allows."""
    if value >= 10**_DECIMALS:
        return f"{value:.9g}"
    decimals = _DECIMALS + 1 - len(str(int(value)))
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".")


def _slices(
    volume: ismrmrd.Image, pixels: NDArray[np.uint16], attributes: Attributes, first_index: int
) -> Iterator[ismrmrd.Image]:
    """Yield (z, y, x) `pixels` slice by slice, each with its own position and thickness.

    A volume's position is that of its slice z // 2. `first_index` is the first slice's number in
    its series. The counters of an ISMRMRD header have 16 bits, and wrap around.
    """
    head, count = volume.getHead(), len(pixels)
    centre, normal = np.array(head.position), np.array(head.slice_dir)
    thickness = head.field_of_view[2] / count
    directions = {
        "ImageRowDir": [f"{value:.9f}" for value in head.read_dir],
        "ImageColumnDir": [f"{value:.9f}" for value in head.phase_dir],
    }
    head.field_of_view[2] = thickness
    head.image_type = ismrmrd.IMTYPE_MAGNITUDE
    for z, slice_pixels in enumerate(pixels):
        head.position[:] = centre + (z - count // 2) * thickness * normal
        head.slice = (volume.slice * count + z) % 2**16
        head.image_index = (first_index + z) % 2**16
        meta = ismrmrd.Meta({**attributes, **directions})
        yield ismrmrd.Image(head, meta=meta, data=slice_pixels[None, None])
