"""An inspection as a table for people, and as JSON."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from exact_grappa.tools.inspect.inspection import Epi, Form, Inspection

_MOST_FORMS = 4
_MOST_GROUPS = 4
_CALIBRATION = {"centre": "the fully sampled centre", "time average": "the time average"}
_NOISE = {
    "prescan": "the scan's prescan",
    "separate": "a separate measurement",
    "whitened": "whitened by Gadgetron",
    "background": "estimated from the data (planes that hold no object)",
    "mad": "estimated from the data (wavelet MAD)",
}


def as_json(found: Inspection) -> str:
    """Return one JSON object."""
    forms = [{"volumes": count, **asdict(form)} for form, count in found.forms.items()]
    whole = {"ok": not found.problems, **vars(found), "forms": forms}
    if epi := whole.pop("epi"):
        whole["epi"] = asdict(epi)
    if not found.slice_groups:
        del whole["slice_groups"]
        for form in forms:
            del form["multiband"], form["fov_shift"]
    return json.dumps(whole, indent=2)


def _times(sizes: Iterable[float]) -> str:
    return " x ".join(f"{size:g}" for size in sizes)


def _form_rows(form: Form) -> Iterator[tuple[str, str]]:
    extent = f", over {_times(form.field_of_view_mm)} mm" if all(form.field_of_view_mm) else ""
    yield "image", _times(form.matrix) + extent
    shutter = "; elliptical shutter" if form.support == "ellipse" else ""
    yield "pattern", form.pattern + shutter
    lines = f"{form.acquired_lines} of {form.support_lines} lines"
    yield "effective acceleration", f"{form.effective_acceleration:.2f} ({lines})"
    if form.multiband > 1:
        yield "multiband", f"{form.multiband} slices at a time, CAIPI shift {form.fov_shift}"
    kind = _CALIBRATION.get(form.calibration, form.calibration)
    yield "calibration", f"{kind}, {form.calibration_lines} lines ({_times(form.calibration_size)})"
    if form.kernel:
        yield "kernel", form.kernel
    samples = f", {form.noise_samples} samples a coil" if form.noise_samples else ""
    yield "noise", _NOISE[form.noise_source] + samples


def _epi_rows(epi: Epi) -> Iterator[tuple[str, str]]:
    shots = f"{epi.shots} shot{'s' * (epi.shots != 1)} a volume" if epi.shots else ""
    calibration = f"{epi.calibration} calibration" if epi.calibration else ""
    yield "EPI", ", ".join(filter(None, (shots, f"{epi.navigators} navigators", calibration)))
    ramps = "ramps of {0:g} and {2:g} us around a flat top of {1:g} us"
    yield "readout", ramps.format(*epi.ramps_us) if epi.ramps_us else "evenly sampled"


def _rows(found: Inspection) -> Iterator[tuple[str, str]]:
    if found.encoded_matrix and found.recon_matrix:
        matrices = f"{_times(found.encoded_matrix)} encoded, {_times(found.recon_matrix)}"
        yield "matrix", f"{matrices} reconstructed"
        yield "coils", str(found.coils or "unknown")
        yield "noise lines", str(found.noise_lines)
        aside = ", ".join(f"{count} {kind}" for kind, count in found.set_aside.items())
        yield "set aside", aside or "none"
    if found.epi:
        yield from _epi_rows(found.epi)
    if found.volumes:
        varied = ", ".join(
            f"{count} {name}s" for name, count in found.counters.items() if count > 1
        )
        yield "volumes", f"{found.volumes} ({varied})" if varied else str(found.volumes)
    if groups := ["+".join(map(str, group)) for group in found.slice_groups]:
        yield (
            "slice groups",
            ", ".join(groups[:_MOST_GROUPS]) + ", ..." * (len(groups) > _MOST_GROUPS),
        )
    for form, count in list(found.forms.items())[:_MOST_FORMS]:
        if len(found.forms) > 1:
            yield f"\n{count} of the volumes:", ""
        yield from _form_rows(form)
    if (more := len(found.forms) - _MOST_FORMS) > 0:
        yield f"\n{more} more forms of volume are listed by --json", ""


def as_table(found: Inspection) -> str:
    """Return lines of text, which end with the verdict."""
    lines = [f"{name:24}{value}".rstrip() for name, value in _rows(found)]
    lines += [""] * bool(lines) + [f"warning: {text}" for text in found.warnings]
    verdict = "cannot be reconstructed" if found.problems else "can be reconstructed"
    return "\n".join([*lines, f"This scan {verdict}."])
