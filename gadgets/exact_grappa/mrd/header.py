"""The parts of the XML header that a reconstruction needs, read leniently.

`ismrmrd.xsd` refuses unknown, reordered and missing elements, which converters do write.
"""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import takewhile
from xml.etree.ElementTree import Element

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_matrix
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

_WHAT = "the ISMRMRD header"
_DEFAULT_NOISE_BANDWIDTH = 0.793
_TIMING = ("rampUpTime", "flatTopTime", "rampDownTime", "acqDelayTime", "numSamples", "dwellTime")


@dataclass(frozen=True)
class Limit:
    """The range of a counter."""

    minimum: int
    maximum: int
    centre: int | None


@dataclass(frozen=True)
class Space:
    """A matrix and its field of view in mm, both (z, y, x). An unknown field of view is 0."""

    matrix: tuple[int, ...]
    fov: tuple[float, ...]


@dataclass(frozen=True)
class Encoding:
    """One encoding space."""

    encoded: Space
    recon: Space
    limits: tuple[Limit | None, Limit | None]
    """(z, y)."""
    averages: int
    acceleration: tuple[int, int]
    """(z, y)."""
    calibration_mode: str
    """Empty if the header names none."""
    trajectory: str
    description: str
    """The identifier of its trajectoryDescription, if any."""
    multiband: int
    """The number of slices excited together."""
    timing: tuple[tuple[str, float], ...] = ()
    """The names and values of those EPI parameters that its trajectoryDescription has."""
    fov_shift: float | None = None
    """The CAIPI shift between the slices excited together, if it is stated as a fraction."""

    @property
    def flat(self) -> bool:
        """Whether the matrix is 2D, for which an encoded z of 2 is common."""
        return self.encoded.matrix[0] <= 2


@dataclass(frozen=True)
class ScanHeader:
    """A parsed header."""

    xml: bytes
    """The whole document, as UTF-8."""
    encodings: tuple[Encoding, ...]
    """Up to the first that has no encoded matrix."""
    vendor: str
    coil_labels: tuple[tuple[str, str], ...]
    """The name and number of each channel; empty if the header has none."""
    noise_bandwidth: float
    measurement_id: str
    noise_ids: tuple[str, ...]
    """The measurements that this one takes its noise from."""

    @property
    def is_epi(self) -> bool:
        """Whether the imaging lines are echo trains."""
        return bool(self.encodings) and self.encodings[0].trajectory == "epi"

    @property
    def is_siemens(self) -> bool:
        """Whether the scan follows that vendor's conventions."""
        return "siemens" in self.vendor.lower()


def _text(parent: Element | None, path: str) -> str:
    return "" if parent is None else (parent.findtext(path) or "").strip()


def _number(parent: Element | None, path: str) -> float | None:
    if not (text := _text(parent, path)):
        return None
    try:
        if math.isfinite(value := float(text)) and abs(value) < 1e12:
            return value
    except ValueError:
        pass
    raise ExactGrappaError(f"in {_WHAT}, {path} is {quoted(text)}, which is not a usable number")


def _hint(parent: Element | None, path: str) -> float:
    """Return a number that nothing depends on, or 0. Converters write NaN for what they lack."""
    try:
        return _number(parent, path) or 0
    except ExactGrappaError:
        return 0


def _whole(parent: Element | None, path: str, default: int) -> int:
    value = _number(parent, path)
    return default if value is None else round(value)


def _space(encoding: Element, name: str) -> Space | None:
    z, y, x = (_whole(encoding, f"{name}/matrixSize/{axis}", 0) for axis in "zyx")
    if not (x and y):  # Absent, or never filled in.
        return None
    z = z or 1  # Some converters write 0 for 2D data.
    check_matrix(f"the header's {name} matrix", z, y, x)
    fov = (_number(encoding, f"{name}/fieldOfView_mm/{axis}") or 0 for axis in "zyx")
    return Space((z, y, x), tuple(size if size > 1e-6 else 0 for size in fov))


def _limit(encoding: Element, counter: str) -> Limit | None:
    path = f"encodingLimits/{counter}"
    if (maximum := _whole(encoding, f"{path}/maximum", -1)) < 0:
        return None
    centre = _number(encoding, f"{path}/center")
    if (minimum := _whole(encoding, f"{path}/minimum", 0)) > maximum:
        raise ExactGrappaError(f"in {_WHAT}, the minimum of {counter} exceeds its maximum")
    return Limit(minimum, maximum, None if centre is None else round(centre))


def _trajectory(encoding: Element, description: str, sequence: str) -> str:
    if named := re.search("wave|spiral|radial|propeller", description.lower()):
        return named[0]
    stated = _text(encoding, "trajectory").lower() or "cartesian"
    # Siemens' default conversion calls EPI Cartesian, and names it only as the sequence type.
    described = description.upper().endswith("EPI") and stated in ("cartesian", "other")
    return "epi" if described or (sequence, stated) == ("epi", "cartesian") else stated


def _timing(encoding: Element) -> tuple[tuple[str, float], ...]:
    parameters = encoding.findall("trajectoryDescription/*")
    named = {name: each for each in parameters if (name := _text(each, "name")) in _TIMING}
    return tuple((name, _hint(named[name], "value")) for name in sorted(named))


def _fov_shift(encoding: Element) -> float | None:
    path = "parallelImaging/multiband/deltaKz"
    shift = _hint(encoding, path)
    # The format gives it no unit, and writers round it.
    simple = float(Fraction(shift).limit_denominator(12))
    shift = simple if abs(simple - shift) < 1e-3 else shift
    return shift if _text(encoding, path) and abs(shift) < 1 else None


def _encoding(element: Element, sequence: str) -> Encoding | None:
    if (encoded := _space(element, "encodedSpace")) is None:
        return None
    steps = ("kspace_encoding_step_2", "kspace_encoding_step_1")
    z, y = (max(1, round(_hint(element, f"parallelImaging/accelerationFactor/{s}"))) for s in steps)
    first, last = (_hint(element, f"encodingLimits/average/{e}") for e in ("minimum", "maximum"))
    description = _text(element, "trajectoryDescription/identifier")
    trajectory = _trajectory(element, description, sequence)
    return Encoding(
        encoded=encoded,
        recon=_space(element, "reconSpace") or encoded,
        limits=(_limit(element, steps[0]), _limit(element, steps[1])),
        averages=max(1, round(last - first) + 1),
        acceleration=(z, y),
        calibration_mode=_text(element, "parallelImaging/calibrationMode").lower(),
        trajectory=trajectory,
        description=description,
        multiband=max(1, round(_hint(element, "parallelImaging/multiband/multiband_factor"))),
        timing=_timing(element) if trajectory == "epi" else (),
        fov_shift=_fov_shift(element),
    )


def parse_header(raw: bytes) -> ScanHeader:
    """Read a header. One without an encoding is accepted, since a noise scan needs none."""
    text = clean_xml(raw, _WHAT)
    root = parse_xml(text, _WHAT)
    if root.tag != "ismrmrdHeader":
        raise ExactGrappaError(f"{_WHAT} starts with {quoted(root.tag)}, not with ismrmrdHeader")
    system, measurement = map(root.find, ("acquisitionSystemInformation", "measurementInformation"))
    bandwidth = _hint(system, "relativeReceiverNoiseBandwidth")
    sequence = _text(root, "sequenceParameters/sequence_type").lower()
    encodings = (_encoding(element, sequence) for element in root.findall("encoding"))
    return ScanHeader(
        xml=('<?xml version="1.0" encoding="UTF-8"?>' + text).encode(errors="replace"),
        encodings=tuple(filter(None, takewhile(bool, encodings))),
        vendor=_text(system, "systemVendor"),
        coil_labels=tuple(
            (_text(label, "coilName"), _text(label, "coilNumber"))
            for label in root.findall("acquisitionSystemInformation/coilLabel")
        ),
        noise_bandwidth=bandwidth if bandwidth > 0 else _DEFAULT_NOISE_BANDWIDTH,
        measurement_id=_text(measurement, "measurementID"),
        noise_ids=tuple(
            _text(dependency, "measurementID")
            for dependency in root.findall("measurementInformation/measurementDependency")
            if _text(dependency, "dependencyType").lower() == "noise"
        ),
    )
