"""The `console` gadget, last in a chain: integer slices, since a console cannot show floats."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import ismrmrd
import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.images import GFACTOR, IMAGE, PREFIX, SERIES, Attributes, Series
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml
from exact_grappa.mrd.warning_attributes import CONSOLE_CODE_PREFIX, with_warnings

GFACTOR_SCALE = 100
"""As in Gadgetron's own g-factor slices."""
_DEFAULT_BITS = 12
_HEADROOM = 2
"""Left above a series' first volume, so that later ones can keep its scale."""
_WINDOW_PERCENTILE = 99.5
_MAP_MARGIN = 1.1
"""Above a map's percentile, or a uniform map would be white."""
_LEAST_GFACTOR_TOP = 3
_DECIMALS = 14
"""DICOM's decimal strings have at most 16 characters."""


def _only_volume(image: object) -> ismrmrd.Image:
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


def volumes_only(images: Iterable[object]) -> Iterator[ismrmrd.Image]:
    """Pass on the float volumes of the known series, and refuse anything else."""
    return map(_only_volume, images)


def _largest_pixel(header: ScanHeader) -> int:
    """A scanner that can store more than 12 bits says so in the user parameter BitsStored."""
    root = parse_xml(clean_xml(header.xml, "the header"), "the header")
    stated = root.findtext("userParameters/userParameterLong[name='BitsStored']/value", "").strip()
    return 2 ** (int(stated) if stated in map(str, range(12, 17)) else _DEFAULT_BITS) - 1


def _round_scale(most: float) -> float:
    """Return the largest 1, 2 or 5 times a power of ten that does not exceed `most`."""
    power = math.floor(math.log10(most))
    candidates = (float(f"{digit}e{e}") for e in (power - 1, power) for digit in (1, 2, 5))
    return max(scale for scale in candidates if scale <= most)


def _decimal(value: float) -> str:
    if value >= 10**_DECIMALS:
        return f"{value:.9g}"
    return f"{value:.{_DECIMALS + 1 - len(str(int(value)))}f}".rstrip("0").rstrip(".")


def _window(top: float) -> tuple[str, str]:
    """Return the centre and width that show 0 as black and `top` as white.

    DICOM's linear function (PS3.3 C.11.2.1.2.1) spans the width less 1, about the centre less 0.5.
    Both are whole numbers, unless the values would then fill less than half of the window.
    """
    width: float = 2 * math.ceil((top + 1) / 2)
    if width - 1 > 2 * top:
        width = 1 + max(float(f"{top:.3g}"), 2 * 10**-_DECIMALS)
    return _decimal(width / 2), _decimal(width)


def _display(series: Series, pixels: Reals, scale: float, slope: float) -> Attributes:
    """Return the attributes that tell a console how to show a volume's stored `pixels`."""
    lit = pixels[pixels > 0]
    top = float(np.percentile(lit, _WINDOW_PERCENTILE)) if lit.size else 1
    if series != IMAGE:
        top *= _MAP_MARGIN
    if series == GFACTOR:
        top = max(top, _LEAST_GFACTOR_TOP * scale)
    description = series.name.upper()
    pixel_centre, pixel_width = _window(math.ceil(top) | 1)
    centre, width = _window(top * slope)  # As in DICOM, it applies after the rescaling.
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


def _slices(
    volume: ismrmrd.Image, pixels: Reals, attributes: Attributes, first_index: int
) -> Iterator[ismrmrd.Image]:
    """Yield (z, y, x) `pixels` slice by slice. A volume's position is that of slice z // 2."""
    head, count = volume.getHead(), len(pixels)
    centre, normal = np.array(head.position), np.array(head.slice_dir)
    thickness = head.field_of_view[2] / count
    directions = {
        "ImageRowDir": [f"{value:.9f}" for value in head.read_dir],
        "ImageColumnDir": [f"{value:.9f}" for value in head.phase_dir],
    }
    head.field_of_view[2], head.image_type = thickness, ismrmrd.IMTYPE_MAGNITUDE
    for index, plane in enumerate(pixels):
        head.position[:] = centre + (index - count // 2) * thickness * normal
        head.slice = (volume.slice * count + index) % 2**16
        head.image_index = (first_index + index) % 2**16
        meta = ismrmrd.Meta({**attributes, **directions})
        yield ismrmrd.Image(head, meta=meta, data=plane[None, None])


def console(images: Iterable[object], context: Context) -> Iterator[ismrmrd.Image]:
    """Turn volumes into uint16 slices: pixel = round(value * GADGETRON_ScaleRatio).

    A series keeps one scale for as long as its volumes fit. Only g, whose scale is fixed, clips.
    RescaleSlope restores a map's values, and takes the image to the scale that it began with.
    """
    top = _largest_pixel(context.header)
    scales: dict[Series, float] = {GFACTOR: GFACTOR_SCALE}
    units: dict[Series, float] = {}
    sent: Counter[Series] = Counter()
    for volume in volumes_only(images):
        series, values = SERIES[volume.image_series_index], abs(volume.data[0]).astype(float)
        if not math.isfinite(peak := float(values.max())):
            raise ExactGrappaError(f"the {series.name} volume holds NaN or infinity")
        warnings = []
        if np.iscomplexobj(volume.data):
            text = "console slices hold the magnitude, and no phase"
            warnings.append(warning(CONSOLE_CODE_PREFIX + "drops-phase", text))
        if series != GFACTOR and peak and peak * scales.get(series, math.inf) > top:
            scales[series] = _round_scale(top / _HEADROOM / peak)
        scale = scales.get(series, 1.0)
        if series == IMAGE and peak:
            units.setdefault(series, scale)
        rounded = np.rint(values * scale)
        pixels = np.minimum(rounded, top).astype(np.uint16)
        attributes = dict(_display(series, pixels, scale, units.get(series, 1) / scale))
        if clipped := int((rounded > top).sum()):
            attributes[PREFIX + "ClippedVoxels"] = str(clipped)
            text = f"{clipped} voxels of g are clipped at {top / scale:g}"
            warnings.append(warning(CONSOLE_CODE_PREFIX + "clips-gfactor", text))
        context.diagnostics.extend(warnings)
        attributes = with_warnings({**volume.meta, **attributes}, warnings)
        yield from _slices(volume, pixels, attributes, sent[series] + 1)
        sent[series] += len(pixels)
