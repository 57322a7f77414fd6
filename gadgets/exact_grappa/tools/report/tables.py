"""The report's tables: figures inside the object, sampling, settings and regularization.

Each table is a dictionary from a row's label to its text, in the order in which the page shows it.
Only the attributes and header fields that this module names are shown. That keeps the patient's
details off the page, whatever else the result file holds.
"""

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.foreground import MapSummary
from exact_grappa.core.kspace.pattern_recognition import pattern_of_mask
from exact_grappa.formats.results.volumes import ResultVolume, attribute_values
from exact_grappa.mrd.attributes.mask import MASK, parse_mask
from exact_grappa.mrd.images import GFACTOR, NOISE, SNR
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml
from exact_grappa.tools.report.numbers import comma_list, number_range, rounded

RINGS_ATTRIBUTE = "RegularizationRings"
"""With `regularization=auto`, each ring of k-space has its own Tikhonov weight. This attribute
lists them as RADIUS:WEIGHT, where RADIUS is the distance in lines at which the ring begins."""

_SETTING_ATTRIBUTES = {
    "Undersampled as": "Undersample",
    "Combination": "Combine",
    "Channels": "Coils",
    "Calibration": "Calibration",
    "Slices excited together": "Multiband",
    "CAIPI shift": "FovShift",
    "Support": "Support",
    "Noise source": "NoiseSource",
    "Noise samples": "NoiseSamples",
    "Made by version": "Version",
}
"""The label of each row that shows an image attribute as it is, and the attribute's name."""
_HEADER_TEXTS = {
    "Protocol": "measurementInformation/protocolName",
    "Vendor": "acquisitionSystemInformation/systemVendor",
    "Model": "acquisitionSystemInformation/systemModel",
}
"""The label of each row that shows text from the ISMRMRD header, and the path to the text."""
_HEADER_NUMBERS = {
    "Field strength, T": "acquisitionSystemInformation/systemFieldStrength_T",
    "TR, ms": "sequenceParameters/TR",
    "TE, ms": "sequenceParameters/TE",
}
"""Likewise for the header's numbers, which are rounded."""
_MOST_HEADER_CHARACTERS = 200
"""A longer field is cut, so that an odd header cannot swamp the table."""


def figure_rows(volume: ResultVolume) -> dict[str, str]:
    """Return one volume's title and acceleration, and the figures of its maps inside the object."""
    inside = volume.object_mask()
    rows = {"Volume": volume.title, "Effective R": _effective_acceleration([volume])}
    if GFACTOR in volume.stacks:
        gfactor = MapSummary.of(volume.values(GFACTOR)[inside])
        rows["Mean g"] = f"{gfactor.mean:.2f}"
        rows["95th percentile of g"] = f"{gfactor.percentile_95:.2f}"
        rows["Largest g"] = f"{gfactor.largest:.2f}"
    if volume.mean_response is not None:
        rows["Mean response"] = f"{volume.mean_response:.2f}"
    for series, label in ((NOISE, "Median noise"), (SNR, "Median SNR")):
        if series in volume.stacks:
            rows[label] = rounded(float(np.median(volume.values(series)[inside])))
    return rows


def sampling_rows(volumes: list[ResultVolume]) -> dict[str, str]:
    """Return the sampling patterns and the range of their accelerations, over all volumes.

    The nominal R leaves out the ACS lines, and the effective R counts them.
    """
    patterns = [pattern_of_mask(parse_mask(text)) for text in attribute_values(volumes, MASK)]
    rows = {
        "Pattern": comma_list(pattern.name for pattern in patterns),
        "Nominal R": number_range([str(pattern.acceleration) for pattern in patterns], ".3g"),
        "Effective R": _effective_acceleration(volumes),
    }
    return _without_empty(rows)


def setting_rows(volumes: list[ResultVolume], header_xml: bytes) -> dict[str, str]:
    """Return the first volume's geometry, how the volumes were reconstructed, and the protocol."""
    regularization = number_range(attribute_values(volumes, "Regularization"), ".2g")
    if attribute_values(volumes, RINGS_ATTRIBUTE):
        regularization = f"auto, about {regularization}"
    rows = {
        "Matrix": " x ".join(str(size) for size in reversed(volumes[0].shape)),
        "Voxel spacing, mm": " x ".join(rounded(spacing) for spacing in volumes[0].spacing_mm),
        "Kernel": ", ".join(attribute_values(volumes, "Kernel")),
        "Regularization": regularization,
    }
    for label, name in _SETTING_ATTRIBUTES.items():
        rows[label] = ", ".join(attribute_values(volumes, name))
    return _without_empty(rows | _header_rows(header_xml))


def ring_rows(volume: ResultVolume) -> dict[str, str]:
    """Return the Tikhonov weight of each ring of k-space, in a volume's first slice.

    A label is a range of distances from the centre of k-space, in lines. The table is empty if the
    regularization was not `auto`, or if the attribute cannot be read.
    """
    attributes = volume.attribute(RINGS_ATTRIBUTE)
    if not attributes:
        return {}
    starts, weights = [], []
    for ring in attributes[0].split():
        try:
            radius, weight = (float(number) for number in ring.split(":"))
        except ValueError:
            return {}
        starts.append(rounded(radius, digits=3 if radius >= 100 else 2))
        weights.append(rounded(weight, digits=2))

    rows = {}
    for index, start in enumerate(starts):
        is_outermost = index == len(starts) - 1
        label = f"{start} or more" if is_outermost else f"{start} to {starts[index + 1]}"
        rows[label] = weights[index]
    return rows


def _effective_acceleration(volumes: list[ResultVolume]) -> str:
    return number_range(attribute_values(volumes, "EffectiveAcceleration"), ".2f")


def _header_rows(header_xml: bytes) -> dict[str, str]:
    try:
        root = parse_xml(clean_xml(header_xml, "the header"), "the header")
    except ExactGrappaError:
        return {}  # A file that another client wrote may have no header.

    def texts_at(path: str) -> list[str]:
        return [element.text or "" for element in root.findall(path)]

    rows = {label: ", ".join(texts_at(path)) for label, path in _HEADER_TEXTS.items()}
    rows |= {label: comma_list(texts_at(path)) for label, path in _HEADER_NUMBERS.items()}
    return {label: text[:_MOST_HEADER_CHARACTERS] for label, text in rows.items()}


def _without_empty(rows: dict[str, str]) -> dict[str, str]:
    return {label: text for label, text in rows.items() if text}
