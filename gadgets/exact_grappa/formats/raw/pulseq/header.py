"""Rewrite a scan's header with what its sequence shows.

The scanner's protocol has the interpreter's defaults for the matrix, the field of view and the
timing. Those sections are replaced. The ones about the scanner and its coils are kept.
"""

from typing import Any

import numpy as np

from exact_grappa.formats.raw.header_xml import (
    KY,
    KZ,
    VOLUME_COUNTERS,
    elements,
    encoding,
    epi_description,
    header_xml,
)
from exact_grappa.formats.raw.pulseq.layout import Layout
from exact_grappa.formats.raw.pulseq.readouts import Readouts
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import HEADER_LABEL, Limit, ScanHeader, Space
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml
from exact_grappa.mrd.user_parameters import add_user_string, user_strings

_SEQUENCE_PARAMETER = "ExactGrappa_PulseqSequence"
"""The user parameter that names the .seq file from which the lines got their places."""
_REPLACED = ("encoding", "sequenceParameters")
_AFTER_THOSE = ("userParameters", "waveformInformation")
_MILLI = 1000


def has_sequence(header: ScanHeader) -> bool:
    """Say whether a scan was converted with its sequence, so that its lines have their places."""
    root = parse_xml(clean_xml(header.xml, HEADER_LABEL), HEADER_LABEL)
    return _SEQUENCE_PARAMETER in dict(user_strings(root))


def rewritten_header(header: ScanHeader, readouts: Readouts, layout: Layout, name: str) -> bytes:
    """Return the XML of the scan's new header. `name` is that of the .seq file."""
    root = parse_xml(clean_xml(header.xml, HEADER_LABEL), HEADER_LABEL)
    add_user_string(root, _SEQUENCE_PARAMETER, "".join(filter(str.isprintable, name)))
    sections = {
        "encoding": _encoding(header, readouts, layout),
        "sequenceParameters": {"TE": _echo_times(readouts, layout)},
    }
    before = [section for section in root if section.tag not in _REPLACED + _AFTER_THOSE]
    after = [section for section in root if section.tag in _AFTER_THOSE]
    return header_xml([*before, *elements(sections), *after])


def _encoding(header: ScanHeader, readouts: Readouts, layout: Layout) -> dict[str, Any]:
    (z, y), x = layout.phase_axes, layout.x
    z_step, y_step = layout.steps
    depth = _MILLI / z_step if z_step else _slice_thickness(header, readouts, layout)
    depth, height, width = (round(mm, 2) for mm in (depth, _MILLI / y_step, _MILLI / x.step))
    limits = {KZ: z.limit, KY: y.limit}
    for name in VOLUME_COUNTERS:
        values = layout.counters[name][layout.rows] if name in layout.counters else np.zeros(1)
        limits[name] = Limit(int(values.min()), int(values.max()), 0)
    section = encoding(
        Space((z.size, y.size, x.encoded), (depth, height, width)),
        Space((z.size, y.size, x.size), (depth, height, width * x.size / x.encoded)),
        limits,
        "epi" if layout.is_epi else "cartesian",
    )
    if layout.is_epi:
        section["trajectoryDescription"] = _epi_timing(layout)
    mode = "embedded" if (layout.flags & flags.ANY_CALIBRATION).any() else "other"
    section["parallelImaging"] = {
        "accelerationFactor": {KY: y.acceleration, KZ: z.acceleration},
        "calibrationMode": "separate" if layout.has_separate_acs else mode,
    }
    return section


def _slice_thickness(header: ScanHeader, readouts: Readouts, layout: Layout) -> float:
    """Return the thickness in mm. A defined field of view may be that of the whole stack."""
    stated, fov = readouts.lengths("SliceThickness", 1), readouts.lengths("FOV", 3)
    if stated is not None:
        return _MILLI * float(stated[0])
    if fov is None:
        return header.encodings[0].recon.fov[0] if header.encodings else 0
    normal = abs(layout.directions[2])
    positions = np.unique((readouts.slice_offset[layout.rows] @ normal).round(5))
    return _MILLI * float(np.diff(positions).min(initial=fov @ normal))


def _epi_timing(layout: Layout) -> dict[str, Any]:
    """Describe the readout gradient. A ramp time of 0 says that the samples are evenly spaced."""
    ramps = layout.x.ramps
    whole: dict[str, float] = {"rampUpTime": 0}
    if ramps:
        whole = {
            "rampUpTime": ramps.up,
            "flatTopTime": ramps.flat,
            "rampDownTime": ramps.down,
            "numSamples": ramps.samples,
        }
    return epi_description(whole, ramps.dwell if ramps else None)


def _echo_times(readouts: Readouts, layout: Layout) -> list[float]:
    """Return the time in ms at which each echo's most central imaging line crosses k = 0."""
    rows = layout.rows
    distance = np.sum([abs(axis.counters - axis.size // 2) for axis in layout.phase_axes], axis=0)
    only_calibrates = (layout.flags[rows] & flags.CALIBRATION_ONLY) > 0
    rows = rows[np.lexsort((distance, only_calibrates))]
    times = []
    for row in rows[np.unique(layout.counters["contrast"][rows], return_index=True)[1]]:
        course, before = readouts.courses[readouts.course[row]], layout.centre[row]
        if layout.flags[row] & flags.REVERSE:
            before = course.samples - before
        times.append(
            round(_MILLI * float(readouts.time[row] + course.delay + before * course.dwell), 2)
        )
    return times
