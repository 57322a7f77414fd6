"""Present what `exact-grappa inspect` found in a scan: as a table for people, or as JSON.

Volumes that are alike in matrix, sampling, calibration and noise share one *form*. Each form is
listed once, with the number of its volumes.
"""

import json
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from exact_grappa.mrd.flag_table import Status
from exact_grappa.tools.inspect.inspection import EpiSummary, Form, Inspection

_Row = tuple[str, str]
"""A label and its text."""

_MOST_FORMS = 4
"""The forms that the table describes, at about six rows each. The JSON lists them all."""
_MOST_SLICE_GROUPS = 4
"""The groups of simultaneous slices that the table names: enough to show their rule on one line."""
_LABEL_WIDTH = 24
"""Leaves two spaces after the longest label, "effective acceleration"."""
_TEXT_WIDTH = 76
"""Where a list of names is wrapped, so that a row has at most 100 characters."""
_LABEL_HEADINGS = {"flags": "flags", "counters": "counters", "siemens_flags": "Siemens' flags"}
_CALIBRATION_PHRASES = {"centre": "the fully sampled centre", "time average": "the time average"}
"""The table's words for the kinds of ACS whose short names would not explain themselves."""
_NOISE_PHRASES = {
    "prescan": "the scan's prescan",
    "separate": "a separate measurement",
    "whitened": "whitened by Gadgetron",
    "background": "estimated from the data (planes that hold no object)",
    "mad": "estimated from the data (wavelet MAD)",
}
"""The table's words for each source of the noise covariance."""


def as_json(inspection: Inspection) -> str:
    """Return the text of one JSON object, whose fields docs/reference/scans.md describes.

    The fields about EPI and about multiband appear only for scans of those kinds.
    """
    forms = [{"volumes": count, **asdict(form)} for form, count in inspection.forms.items()]
    fields = {"ok": not inspection.problems, **vars(inspection), "forms": forms}
    del fields["epi"]
    if inspection.epi:
        fields["epi"] = asdict(inspection.epi)
    if not inspection.slice_groups:
        del fields["slice_groups"]
        for form in forms:
            del form["multiband"], form["fov_shift"]
    return json.dumps(fields, indent=2)


def as_table(inspection: Inspection) -> str:
    """Return the table, then the warnings, and last whether the scan can be reconstructed."""
    rows = [
        *_scan_rows(inspection),
        *_label_rows(inspection.labels),
        *_rows_of_forms(inspection.forms),
    ]
    lines = [f"{label:{_LABEL_WIDTH}}{text}".rstrip() for label, text in rows]
    if lines:
        lines.append("")
    lines.extend(f"warning: {warning}" for warning in inspection.warnings)
    verdict = "cannot be reconstructed" if inspection.problems else "can be reconstructed"
    lines.append(f"This scan {verdict}.")
    return "\n".join(lines)


def _scan_rows(inspection: Inspection) -> Iterator[_Row]:
    """Yield the rows about the whole scan, as far as it could be read."""
    if inspection.encoded_matrix and inspection.recon_matrix:
        encoded, reconstructed = _sizes(inspection.encoded_matrix), _sizes(inspection.recon_matrix)
        yield "matrix", f"{encoded} encoded, {reconstructed} reconstructed"
        yield "coils", str(inspection.coils) if inspection.coils else "unknown"
        yield "noise lines", str(inspection.noise_lines)
        set_aside = [f"{count} {kind}" for kind, count in inspection.set_aside.items()]
        yield "set aside", ", ".join(set_aside) if set_aside else "none"
    if inspection.epi:
        yield from _epi_rows(inspection.epi)
    if inspection.volumes:
        yield "volumes", _volume_count(inspection)
    if inspection.slice_groups:
        yield "slice groups", _slice_groups(inspection.slice_groups)


def _label_rows(labels: dict[str, dict[str, str]]) -> Iterator[_Row]:
    """Yield the flags and counters that the lines use, with one row for each status."""
    for kind, statuses in labels.items():
        heading = _LABEL_HEADINGS[kind]
        for status in Status:
            names = ", ".join(name for name in statuses if statuses[name] == status.value)
            if names:
                for text in textwrap.wrap(f"{status.value}: {names}", _TEXT_WIDTH):
                    yield heading, text
                    heading = ""


def _epi_rows(epi: EpiSummary) -> Iterator[_Row]:
    facts = []
    if epi.shots:
        facts.append("1 shot a volume" if epi.shots == 1 else f"{epi.shots} shots a volume")
    facts.append(f"{epi.navigators} navigators")
    if epi.calibration:
        facts.append(f"{epi.calibration} calibration")
    yield "EPI", ", ".join(facts)

    if epi.ramps_us:
        up, flat_top, down = epi.ramps_us
        yield "readout", f"ramps of {up:g} and {down:g} us around a flat top of {flat_top:g} us"
    else:
        yield "readout", "evenly sampled"


def _volume_count(inspection: Inspection) -> str:
    """Return the number of volumes, with the counters that vary: "6 (2 slices, 3 repetitions)"."""
    varying = [f"{count} {name}s" for name, count in inspection.counters.items() if count > 1]
    if not varying:
        return str(inspection.volumes)
    return f"{inspection.volumes} ({', '.join(varying)})"


def _slice_groups(groups: list[tuple[int, ...]]) -> str:
    """Return the slices that are excited together, such as "0+2, 1+3"."""
    names = ["+".join(map(str, slices)) for slices in groups[:_MOST_SLICE_GROUPS]]
    if len(groups) > _MOST_SLICE_GROUPS:
        names.append("...")
    return ", ".join(names)


def _rows_of_forms(volume_counts: dict[Form, int]) -> Iterator[_Row]:
    """Yield the rows of the first few forms, each under a heading if there are several."""
    for form, count in list(volume_counts.items())[:_MOST_FORMS]:
        if len(volume_counts) > 1:
            yield f"\n{count} of the volumes:", ""
        yield from _form_rows(form)
    unlisted = len(volume_counts) - _MOST_FORMS
    if unlisted > 0:
        yield f"\n{unlisted} more forms of volume are listed by --json", ""


def _form_rows(form: Form) -> Iterator[_Row]:
    image = _sizes(form.matrix)
    if all(form.field_of_view_mm):
        image += f", over {_sizes(form.field_of_view_mm)} mm"
    yield "image", image

    pattern = form.pattern
    if form.support == "ellipse":
        pattern += "; elliptical shutter"
    yield "pattern", pattern

    line_counts = f"{form.acquired_lines} of {form.support_lines} lines"
    yield "effective acceleration", f"{form.effective_acceleration:.2f} ({line_counts})"
    if form.multiband > 1:
        yield "multiband", f"{form.multiband} slices at a time, CAIPI shift {form.fov_shift}"

    kind = _CALIBRATION_PHRASES.get(form.calibration, form.calibration)
    yield "calibration", f"{kind}, {form.calibration_lines} lines ({_sizes(form.calibration_size)})"
    if form.kernel:
        yield "kernel", form.kernel

    noise = _NOISE_PHRASES[form.noise_source]
    if form.noise_samples:
        noise += f", {form.noise_samples} samples a coil"
    yield "noise", noise


def _sizes(sizes: Iterable[float]) -> str:
    return " x ".join(f"{size:g}" for size in sizes)
