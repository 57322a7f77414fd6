"""The header and the attributes that a volume's image and maps share.

docs/reference/output.md describes each attribute.
"""

from collections.abc import Sequence

import ismrmrd

from exact_grappa.assembly.multiband.separation import SliceReference
from exact_grappa.calibration.scan_path import FittedVolume
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.settings import Settings
from exact_grappa.core.grappa.fitting.regularization import Regularization
from exact_grappa.core.multiband.stated_shift import spell_shift
from exact_grappa.mrd.attributes.response import response_attributes
from exact_grappa.mrd.attributes.scan_warnings import warning_attributes
from exact_grappa.mrd.images import PREFIX, Template
from exact_grappa.version import VERSION

_FORMAT_VERSION = "1"


def _spell_sizes(sizes: Sequence[int]) -> str:
    return "x".join(map(str, sizes))


def _spell_rings(regularization: Regularization) -> str:
    rings = zip((0, *regularization.edges), regularization.weights, strict=True)
    return " ".join(f"{radius:.4g}:{weight:.4g}" for radius, weight in rings)


def _spell_filter(tapered_fraction: float | None) -> str:
    if tapered_fraction is None:
        return ""
    return "hann" if tapered_fraction == 1 else f"tukey:{tapered_fraction:g}"


def _attributes(fitted: FittedVolume, settings: Settings) -> dict[str, str]:
    """Say how a volume was reconstructed. What does not apply to it is left empty."""
    chosen, model, weights = fitted.chosen, fitted.fit.model, fitted.fit.weights
    is_auto = settings.regularization is None
    attributes = {
        "Format": _FORMAT_VERSION,
        "Version": VERSION,
        "EffectiveAcceleration": f"{model.acceleration:.9g}",
        "Kernel": _spell_sizes(model.kernel_size or ()),
        "Regularization": f"{weights.typical_regularization:g}",
        "RegularizationRings": _spell_rings(weights.regularization) if is_auto else "",
        "Combine": settings.combine,
        "Filter": _spell_filter(settings.filter),
        "PartialFourier": "homodyne" if model.homodyne else "",
        "Coils": str(model.coils),
        "Calibration": chosen.acs.kind,
        "Support": "ellipse" if chosen.volume.has_shutter else "rectangle",
        "Undersample": settings.undersample or "",
        "UndersampleAcs": _spell_sizes(settings.acs) if settings.undersample else "",
        "NoiseSource": chosen.noise.source,
        "NoiseSamples": str(chosen.noise.samples or ""),
    }
    if isinstance(chosen.acs, SliceReference):
        attributes |= {
            "Multiband": str(len(chosen.acs.slices)),
            "SliceGroup": ",".join(map(str, chosen.acs.slices)),
            "FovShift": spell_shift(chosen.acs.fov_shift),
            "Leakage": "" if model.leakage is None else f"{model.leakage:.3g}",
        }
    return attributes


def template_of(
    fitted: FittedVolume, settings: Settings, number: int, warnings: Sequence[Diagnostic]
) -> Template:
    """Return the template of a volume's images.

    Args:
        fitted: The volume.
        settings: The settings that it was fitted with.
        number: Its place among the volumes that are sent, from 1.
        warnings: The warnings that its images are to carry.
    """
    volume = fitted.chosen.volume
    head = ismrmrd.ImageHeader.from_acquisition(
        volume.head,
        version=1,
        average=volume.key.average or 0,
        channels=1,
        matrix_size=volume.geometry.shape[::-1],
        field_of_view=volume.geometry.fov[::-1],
        image_index=number % 2**16,
    )
    own = {PREFIX + name: text for name, text in _attributes(fitted, settings).items() if text}
    own |= response_attributes(fitted.response)
    return Template(head, {**own, **warning_attributes(warnings)})
