"""The attributes that every image of a volume carries. See docs/reference/output.md."""

from exact_grappa.assembly.multiband.separation import Reference
from exact_grappa.calibration.intake import Intake, PendingVolume
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.multiband.slice_grouping import spell_shift
from exact_grappa.mrd.images import PREFIX, Attributes
from exact_grappa.version import VERSION

FORMAT_VERSION = "1"


def _multiband(reference: Reference, model: Model) -> dict[str, str]:
    return {
        "Multiband": str(len(reference.slices)),
        "SliceGroup": ",".join(map(str, reference.slices)),
        "FovShift": spell_shift(reference.fov_shift),
        "Leakage": "" if model.leakage is None else f"{model.leakage:.3g}",
    }


def volume_attributes(pending: PendingVolume, model: Model, intake: Intake) -> Attributes:
    """Return how a volume was reconstructed."""
    fit = pending.calibration.solver.fit(model.sampling)
    rings = zip((0, *fit.regularization.edges), fit.regularization.weights, strict=True)
    by_radius = " ".join(f"{radius:.4g}:{weight:.4g}" for radius, weight in rings)
    pattern, taper = intake.settings.undersample, intake.settings.filter
    values: dict[str, str | list[str]] = {
        "Format": FORMAT_VERSION,
        "Version": VERSION,
        "EffectiveAcceleration": f"{model.acceleration:.9g}",
        "Kernel": "x".join(map(str, model.kernel_size or ())),
        "Regularization": f"{fit.typical_weight:g}",
        "RegularizationRings": by_radius if intake.settings.regularization is None else "",
        "Combine": intake.settings.combine,
        "Filter": "hann" if taper == 1 else f"tukey:{taper:g}" if taper else "",
        "PartialFourier": "homodyne" if model.homodyne else "",
        "Coils": str(model.coils),
        "Calibration": pending.acs.kind,
        "Support": "ellipse" if pending.volume.shutter else "rectangle",
        "Undersample": pattern or "",
        "UndersampleAcs": "x".join(map(str, intake.settings.acs)) if pattern else "",
        "NoiseSource": pending.noise.source,
        "NoiseSamples": str(pending.noise.samples or ""),
        **(_multiband(pending.acs, model) if isinstance(pending.acs, Reference) else {}),
        "Warnings": list(intake.warnings),
    }
    return {PREFIX + name: value for name, value in values.items() if value}
