"""The parts of an ISMRMRD XML header that a reconstruction needs.

Every scan begins with such a header, whether it comes from a file or a connection. Readers of other
formats write one first. `parse_header` turns it into a frozen `ScanHeader`, which the later stages
consult for the matrix, the counters' ranges, the acceleration and the coils.

The header is read leniently. `ismrmrd.xsd` is not used, because it refuses unknown, reordered and
missing elements, and converters do write such headers.
"""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from xml.etree.ElementTree import Element

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_matrix
from exact_grappa.mrd.header_diagnostics import read_diagnostics
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml
from exact_grappa.mrd.stored_zeros import ZeroLines, read_zero_lines

HEADER_LABEL = "the ISMRMRD header"
"""What error messages call the document."""
SIEMENS_NOISE_BANDWIDTH = 0.793
"""The relativeReceiverNoiseBandwidth that converted Siemens scans state. It also stands in wherever
a header states none."""

_KY, _KZ = "kspace_encoding_step_1", "kspace_encoding_step_2"
_EPI_TIMING_NAMES = (
    "rampUpTime",
    "flatTopTime",
    "rampDownTime",
    "acqDelayTime",
    "numSamples",
    "dwellTime",
)
"""The user parameters of a trajectoryDescription that describe EPI's readout gradient."""
LARGEST_NUMBER = 1e12
"""No size, time or counter comes near this, so a larger number is taken for damage."""
_SMALLEST_FOV_MM = 1e-6
"""A field of view that is no larger than this was never filled in."""
_LARGEST_SHIFT_DENOMINATOR = 12
_SHIFT_ROUNDING = 1e-3
"""Writers round the CAIPI shift, as in 0.333 for 1/3. A shift this close to a fraction with a small
denominator is taken to be that fraction. Three decimals are enough to come this close."""


@dataclass(frozen=True)
class Limit:
    """The range of a counter, such as ky or the slice. Both ends are included.

    Attributes:
        centre: The counter's value at the centre of k-space, or None if the header omits it.
    """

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
    """One `encoding` section. A line names its section with `encoding_space_ref`.

    Attributes:
        encoded: The grid of k-space, with any oversampling.
        recon: The grid of the image. It is `encoded` if the header states none.
        limits: The ranges of the (z, y) counters, each None if the header omits it.
        averages: The number of averages that the header announces.
        acceleration: The nominal (z, y) undersampling factors, each at least 1.
        calibration_mode: How the ACS was acquired, in lower case, such as "embedded" or
            "separate". It is empty if the header does not say.
        trajectory: The kind of trajectory in lower case, such as "cartesian", "epi" or "radial".
            It also takes account of `description` and of the type of the sequence.
        description: The identifier of the trajectoryDescription, or empty.
        multiband: The number of slices that are excited together.
        timing: The name and the value of each parameter of EPI's readout gradient that the header
            gives, sorted by name. Times are in microseconds. It is empty unless the scan is EPI.
        fov_shift: The CAIPI shift between slices that are excited together, as a signed fraction
            of the field of view. It is None unless the header states it as such a fraction.
    """

    encoded: Space
    recon: Space
    limits: tuple[Limit | None, Limit | None]
    averages: int
    acceleration: tuple[int, int]
    calibration_mode: str
    trajectory: str
    description: str
    multiband: int
    timing: tuple[tuple[str, float], ...] = ()
    fov_shift: float | None = None

    @property
    def is_2d(self) -> bool:
        """Whether the matrix is 2D. Converters often give a 2D scan an encoded z of 2."""
        return self.encoded.matrix[0] <= 2


@dataclass(frozen=True)
class ScanHeader:
    """A parsed header.

    Attributes:
        xml: The whole document as UTF-8, for the files and messages that pass it on.
        encodings: The `encoding` sections, up to the first that has no encoded matrix. A noise
            measurement may have none.
        vendor: The scanner's maker, as the header spells it.
        coil_labels: The name and the number of each channel, or empty if the header has none.
        noise_bandwidth: The mean noise power over the readout's spectrum, relative to the power
            in the passband of the receiver's filter.
        measurement_id: The ID by which other measurements refer to this one.
        noise_ids: The IDs of the measurements that this one takes its noise from.
        diagnostics: What the reader of another format had to say about the scan.
        zero_lines: What lines of zeros mean, if the scan was made from an array.
    """

    xml: bytes
    encodings: tuple[Encoding, ...]
    vendor: str
    coil_labels: tuple[tuple[str, str], ...]
    noise_bandwidth: float
    measurement_id: str
    noise_ids: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...] = ()
    zero_lines: ZeroLines | None = None

    @property
    def is_epi(self) -> bool:
        """Whether the imaging lines are echo trains."""
        return bool(self.encodings) and self.encodings[0].trajectory == "epi"

    @property
    def is_siemens(self) -> bool:
        """Whether the scan follows Siemens' conventions, such as its Fourier sign."""
        return "siemens" in self.vendor.lower()


def parse_header(raw: bytes) -> ScanHeader:
    """Read a header. One without an encoding is accepted, since a noise scan needs none.

    Args:
        raw: The XML document, in any usual character encoding.

    Raises:
        ExactGrappaError: The XML is broken, or a number that the image depends on is unusable.
    """
    text = clean_xml(raw, HEADER_LABEL)
    root = parse_xml(text, HEADER_LABEL)
    if root.tag != "ismrmrdHeader":
        raise ExactGrappaError(
            f"{HEADER_LABEL} starts with {quoted(root.tag)}, not with ismrmrdHeader"
        )
    system = root.find("acquisitionSystemInformation")
    bandwidth = _number_or_zero(system, "relativeReceiverNoiseBandwidth")
    return ScanHeader(
        xml=('<?xml version="1.0" encoding="UTF-8"?>' + text).encode(errors="replace"),
        encodings=_encodings(root),
        vendor=_text(system, "systemVendor"),
        coil_labels=tuple(
            (_text(label, "coilName"), _text(label, "coilNumber"))
            for label in root.findall("acquisitionSystemInformation/coilLabel")
        ),
        noise_bandwidth=bandwidth if bandwidth > 0 else SIEMENS_NOISE_BANDWIDTH,
        measurement_id=_text(root.find("measurementInformation"), "measurementID"),
        noise_ids=tuple(
            _text(dependency, "measurementID")
            for dependency in root.findall("measurementInformation/measurementDependency")
            if is_noise_dependency(dependency)
        ),
        diagnostics=read_diagnostics(root),
        zero_lines=read_zero_lines(root),
    )


def is_noise_dependency(dependency: Element) -> bool:
    """Say whether a `measurementDependency` element names a noise measurement."""
    return _text(dependency, "dependencyType").lower() == "noise"


def _encodings(root: Element) -> tuple[Encoding, ...]:
    sequence_type = _text(root, "sequenceParameters/sequence_type").lower()
    encodings = []
    for section in root.findall("encoding"):
        encoded = _space(section, "encodedSpace")
        if encoded is None:
            break  # Lines refer to a section by its index, so none may be skipped.
        encodings.append(_encoding(section, encoded, sequence_type))
    return tuple(encodings)


def _encoding(section: Element, encoded: Space, sequence_type: str) -> Encoding:
    recon = _space(section, "reconSpace")
    first_average = _number_or_zero(section, "encodingLimits/average/minimum")
    last_average = _number_or_zero(section, "encodingLimits/average/maximum")
    description = _text(section, "trajectoryDescription/identifier")
    trajectory = _trajectory(section, description, sequence_type)
    return Encoding(
        encoded=encoded,
        recon=encoded if recon is None else recon,
        limits=(_limit(section, _KZ), _limit(section, _KY)),
        averages=max(1, round(last_average - first_average) + 1),
        acceleration=(
            _factor(section, f"parallelImaging/accelerationFactor/{_KZ}"),
            _factor(section, f"parallelImaging/accelerationFactor/{_KY}"),
        ),
        calibration_mode=_text(section, "parallelImaging/calibrationMode").lower(),
        trajectory=trajectory,
        description=description,
        multiband=_factor(section, "parallelImaging/multiband/multiband_factor"),
        timing=_epi_timing(section) if trajectory == "epi" else (),
        fov_shift=_fov_shift(section),
    )


def _space(section: Element, name: str) -> Space | None:
    """Read encodedSpace or reconSpace. Return None if it is absent, or was never filled in."""
    z, y, x = (_integer(section, f"{name}/matrixSize/{axis}", default=0) for axis in "zyx")
    if x == 0 or y == 0:
        return None
    if z == 0:  # Some converters write this for 2D data.
        z = 1
    check_matrix(f"the header's {name} matrix", z, y, x)
    stated_fov = [_number(section, f"{name}/fieldOfView_mm/{axis}") for axis in "zyx"]
    fov = tuple(mm if mm is not None and mm > _SMALLEST_FOV_MM else 0 for mm in stated_fov)
    return Space((z, y, x), fov)


def _limit(section: Element, counter: str) -> Limit | None:
    path = f"encodingLimits/{counter}"
    maximum = _integer(section, f"{path}/maximum", default=-1)
    if maximum < 0:
        return None
    centre = _number(section, f"{path}/center")
    minimum = _integer(section, f"{path}/minimum", default=0)
    if minimum > maximum:
        raise ExactGrappaError(f"in {HEADER_LABEL}, the minimum of {counter} exceeds its maximum")
    return Limit(minimum, maximum, None if centre is None else round(centre))


def _trajectory(section: Element, description: str, sequence_type: str) -> str:
    """Name the trajectory. The description outweighs the `trajectory` element."""
    non_cartesian = re.search("wave|spiral|radial|propeller", description.lower())
    if non_cartesian:
        return non_cartesian.group()
    stated = _text(section, "trajectory").lower()
    if not stated:
        stated = "cartesian"
    if description.upper().endswith("EPI") and stated in ("cartesian", "other"):
        return "epi"
    # Siemens' default conversion calls EPI Cartesian, and names it only as the sequence type.
    if sequence_type == "epi" and stated == "cartesian":
        return "epi"
    return stated


def _epi_timing(section: Element) -> tuple[tuple[str, float], ...]:
    values = {}
    for parameter in section.findall("trajectoryDescription/*"):
        name = _text(parameter, "name")
        if name in _EPI_TIMING_NAMES:
            values[name] = _number_or_zero(parameter, "value")
    return tuple(sorted(values.items()))


def _fov_shift(section: Element) -> float | None:
    """Read deltaKz. ISMRMRD gives it no unit, so only a value below 1 is taken as a fraction."""
    path = "parallelImaging/multiband/deltaKz"
    if not _text(section, path):
        return None
    shift = _number_or_zero(section, path)
    simple_fraction = float(Fraction(shift).limit_denominator(_LARGEST_SHIFT_DENOMINATOR))
    if abs(simple_fraction - shift) < _SHIFT_ROUNDING:
        shift = simple_fraction
    return shift if abs(shift) < 1 else None


def _text(parent: Element | None, path: str) -> str:
    """Return an element's text, which is empty if the element or its parent is absent."""
    if parent is None:
        return ""
    return parent.findtext(path, default="").strip()


def _number(parent: Element | None, path: str) -> float | None:
    """Return a number, or None if it is absent. Refuse one that is unusable."""
    text = _text(parent, path)
    if not text:
        return None
    with suppress(ValueError):
        value = float(text)
        if math.isfinite(value) and abs(value) < LARGEST_NUMBER:
            return value
    raise ExactGrappaError(
        f"in {HEADER_LABEL}, {path} is {quoted(text)}, which is not a usable number"
    )


def _number_or_zero(parent: Element | None, path: str) -> float:
    """Return an optional number, or 0. Converters write NaN for the values that they lack."""
    try:
        value = _number(parent, path)
    except ExactGrappaError:
        return 0
    return value if value else 0


def _integer(parent: Element, path: str, default: int) -> int:
    """Return a rounded number. Some converters write a matrix size such as 35.9996."""
    value = _number(parent, path)
    return default if value is None else round(value)


def _factor(parent: Element, path: str) -> int:
    """Return an acceleration factor, which is 1 if it is absent or unusable."""
    return max(1, round(_number_or_zero(parent, path)))
