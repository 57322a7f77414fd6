"""Fill the page's template. Of the header it shows only fields that say nothing of the patient."""

import math
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib import colormaps

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.mrd import images
from exact_grappa.mrd.images import GFACTOR, IMAGE, NOISE, SNR, Series
from exact_grappa.mrd.mask_attribute import MASK
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml
from exact_grappa.tools.foreground import Figures
from exact_grappa.tools.report.numbers import listed, rounded, spanned
from exact_grappa.tools.report.pixels import Window, shown_scenes, viewer_data
from exact_grappa.tools.report.sampling import mask_picture, ring_rows, sampling_rows
from exact_grappa.tools.report.scenes import Scene, distinct, scenes_of
from exact_grappa.version import VERSION

_LOOKS = {
    IMAGE: ("Image", "gray"),
    GFACTOR: ("g-factor", "viridis"),
    SNR: ("SNR", "cividis"),
    NOISE: ("Noise", "plasma"),
    images.EFFECTIVE_VARIANCE: ("Effective variance", "plasma"),
    images.EFFECTIVE_COILS: ("Effective coils", "cividis"),
}
_HEADER_TEXTS = {
    "Protocol": "measurementInformation/protocolName",
    "Vendor": "acquisitionSystemInformation/systemVendor",
    "Model": "acquisitionSystemInformation/systemModel",
}
_HEADER_NUMBERS = {
    "Field strength, T": "acquisitionSystemInformation/systemFieldStrength_T",
    "TR, ms": "sequenceParameters/TR",
    "TE, ms": "sequenceParameters/TE",
}
_SETTINGS = {
    "Undersample": "Undersampled as",
    "Combine": "Combination",
    "Coils": "Channels",
    "Calibration": "Calibration",
    "Multiband": "Slices excited together",
    "FovShift": "CAIPI shift",
    "Support": "Support",
    "NoiseSource": "Noise source",
    "NoiseSamples": "Noise samples",
    "Version": "Made by version",
}
_BINS = 40
_LONGEST_TEXT = 200


def _header_fields(xml: bytes) -> dict[str, str]:
    with suppress(ExactGrappaError):  # Another client's file may have no header.
        root = parse_xml(clean_xml(xml, "the header"), "the header")
        return {
            label: join(found.text or "" for found in root.findall(path))[:_LONGEST_TEXT]
            for fields, join in ((_HEADER_TEXTS, ", ".join), (_HEADER_NUMBERS, listed))
            for label, path in fields.items()
        }
    return {}


def _settings(result: StoredResult, scenes: list[Scene]) -> dict[str, str]:
    spacing = np.linalg.norm(scenes[0].grid.affine[:3, :3], axis=0)
    rows = {
        "Matrix": " x ".join(map(str, scenes[0].shape[::-1])),
        "Voxel spacing, mm": " x ".join(map(rounded, spacing)),
        "Kernel": ", ".join(distinct(scenes, "Kernel")),
        "Regularization": ("auto, about " if distinct(scenes, "RegularizationRings") else "")
        + spanned(distinct(scenes, "Regularization"), ".2g"),
        **{label: ", ".join(distinct(scenes, name)) for name, label in _SETTINGS.items()},
        **_header_fields(result.xml),
    }
    return {label: text for label, text in rows.items() if text}


def _window(series: Series, scenes: list[Scene]) -> Window:
    """Span the object's values in every volume shown, so that volumes can be compared."""
    ends = [np.percentile(scene.values(series)[scene.inside()], [0.1, 99.9]) for scene in scenes]
    low, high = 0 if series in (IMAGE, SNR) else float(np.min(ends)), float(np.max(ends))
    if high - low <= 0.02 * high:
        low, high = 0.95 * low, 1.05 * high or 1
    unit = 10.0 ** math.floor(math.log10((high - low) / 8))  # So that the five ticks are round.
    low = unit * math.floor(low / unit)
    return Window(low, low + 4 * unit * math.ceil((high - low) / (4 * unit)))


def _histogram(scene: Scene, window: Window) -> dict[str, Any]:
    """Count g in the object. The end bins also take what lies beyond them."""
    g = scene.values(GFACTOR)[scene.inside()]
    counts, _ = np.histogram(g.astype(float).clip(*window), _BINS, window)
    return {"counts": counts.tolist(), **Figures.of(g)._asdict()}


def _figures(scene: Scene) -> dict[str, str]:
    inside = scene.inside()
    row = {
        "Volume": scene.title,
        "Effective R": spanned(scene.attribute("EffectiveAcceleration"), ".2f"),
    }
    if GFACTOR in scene.stacks:
        g = (f"{value:.2f}" for value in Figures.of(scene.values(GFACTOR)[inside]))
        row |= dict(zip(("Mean g", "95th percentile of g", "Largest g"), g, strict=True))
    for series, label in ((NOISE, "Median noise"), (SNR, "Median SNR")):
        if series in scene.stacks:
            row[label] = rounded(float(np.median(scene.values(series)[inside])))
    return row


def _notes(scenes: list[Scene], shown: list[Scene], thinned: bool) -> list[str]:
    notes = {
        "The scan is fully sampled, so g is 1. For the g of a pattern, replay it with, say, "
        "--set undersample=2x2.": distinct(scenes, "EffectiveAcceleration") == ["1"],
        f"Pictures show {len(shown)} of the {len(scenes)} volumes.": len(shown) < len(scenes),
        "Pictures skip voxels to keep the page small; the figures use all.": thinned,
        "There is no image, so the figures are of the whole field of view.": (
            IMAGE not in scenes[0].stacks
        ),
        "These are console slices, so values are rounded to their integer steps.": (
            scenes[0].grid.first.data.dtype.kind in "iu"
        ),
        "The console slices clip g, so its figures are too low.": any(
            scene.attribute("ClippedVoxels") for scene in scenes
        ),
        "The slices differ in their sampling; the first one's mask is shown.": any(
            len(scene.attribute(MASK)) > 1 for scene in shown
        ),
        "The result holds no sampling mask; replay the scan to get one.": (
            not scenes[0].attribute(MASK)
        ),
        "The image is complex; its magnitude is shown.": np.iscomplexobj(scenes[0].grid.first.data),
        "The scan gives no directions, so left and right are unknown.": not scenes[0].grid.oriented,
    }
    return [text for text, applies in notes.items() if applies]


def render_report(result: StoredResult) -> str:
    """Return the page."""
    scenes = scenes_of(result)
    shown = shown_scenes(scenes)
    windows = {series: _window(series, shown) for series in scenes[0].stacks}
    data = [
        viewer_data(scene, windows, len(shown))
        | {"histogram": _histogram(scene, windows[GFACTOR]) if GFACTOR in windows else None}
        | {"mask": next(map(mask_picture, scene.attribute(MASK)), None)}
        for scene in shown
    ]
    looks = []
    for series, window in windows.items():
        title, colours = _LOOKS.get(series, (series.name, "viridis"))
        palette = colormaps[colours](np.arange(256), bytes=True)[:, :3].tolist()
        looks.append({"name": series.name, "title": title, "palette": palette, **window._asdict()})
    folder = files(__package__)
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        style=(folder / "page.css").read_text("utf-8"),
        script=(folder / "viewer.js").read_text("utf-8"),
        version=VERSION,
        titles=[scene.title for scene in shown],
        data={"series": looks, "scenes": data},
        figures=list(map(_figures, scenes)),
        sampling=sampling_rows(scenes),
        rings=ring_rows(scenes[0]),
        rings_differ=len(distinct(scenes, "RegularizationRings")) > 1,
        settings=_settings(result, scenes),
        warnings=[str(fault) for fault in result.known_faults()] + distinct(scenes, "Warnings"),
        notes=_notes(scenes, shown, any(each["thinned"] for each in data)),
    )
