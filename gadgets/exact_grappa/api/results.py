"""`replay` and `read_result`: a scan's images and maps as arrays, for Python callers.

`replay` runs the default chain on a raw scan, and `read_result` reads a file that a command
wrote. Both end with ISMRMRD images sorted by series, and stack those into the same kind of
`Result`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.keywords import properties_of
from exact_grappa.api.scans import open_with_context
from exact_grappa.api.wording import python_wording, reworded
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results import result_file
from exact_grappa.formats.results.image_attributes import is_ours
from exact_grappa.formats.results.stacks import stacks
from exact_grappa.hosts.chain import DEFAULT_CHAIN, packaged_chains, read_chain
from exact_grappa.hosts.runner import run_chain
from exact_grappa.mrd.attributes.scan_warnings import WARNING_CODES, WARNINGS, scan_warnings
from exact_grappa.mrd.images import PREFIX, SERIES
from exact_grappa.mrd.scan_details import ScanDetails

_VECTORS = ("position", "read_dir", "phase_dir", "slice_dir", "field_of_view")
"""The fields of an image's header that `Result.geometry` holds."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A scan's images and maps. Each is (volume, z, y, x), or None if it was not asked for.

    A volume is one repetition, slice, contrast, phase and set, so each slice of a 2D scan is one.

    Attributes:
        image: The combined image: float32, or complex64 with `image="complex"`.
        gfactor: The g-factor, for the effective acceleration.
        noise: The standard deviation of the real or the imaginary part, in the image's units.
        snr: The magnitude over `noise`, if `maps` names it.
        effective_variance: With `combine="sos"`, as in `Maps`.
        effective_coils: With `combine="sos"`, as in `Maps`.
        counters: For each volume, its `repetition`, `slice`, `contrast`, `phase` and `set`. If any
            averages were kept apart since they differ in phase, all volumes have an `average` too.
        geometry: For each volume, ISMRMRD's `position`, `read_dir`, `phase_dir`, `slice_dir` and
            `field_of_view` (x, y, z), and a (4, 4) `affine` from a voxel's (x, y, z, 1) to the
            patient's left, posterior and head. Lengths are in mm. As in the files of `export`, the
            affine includes the `table_offset`, while `position` counts from the isocentre.
        attributes: For each volume, how it was made, as text: `EffectiveAcceleration`, `Kernel`,
            `NoiseSource` and others.
        warnings: What deserves a second look, in the order in which the scan reported it.
        response: The share of a point's signal that is kept, if `maps` names it. Each volume's
            attribute `MeanResponse` always has its mean in the object.
    """

    image: NDArray[Any] | None
    gfactor: Reals | None
    noise: Reals | None
    snr: Reals | None
    effective_variance: Reals | None
    effective_coils: Reals | None
    counters: list[dict[str, int]]
    geometry: list[dict[str, Reals]]
    attributes: list[dict[str, str]]
    warnings: list[str]
    response: Reals | None = None

    def __repr__(self) -> str:
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        shape = next((array.shape for array in arrays.values()), ())
        return f"<Result {shape}: {', '.join(arrays)}; warnings: {len(self.warnings)}>"


def replay(
    source: str | Path,
    *,
    noise: str | Path | None = None,
    sequence: str | Path | None = None,
    **settings: object,
) -> Result:
    """Reconstruct a raw scan, as the command `replay` does.

    Args:
        source: An ISMRMRD file or stream, a Siemens `.dat`, a fastMRI `.h5` or a BART `.cfl`.
        noise: A file with a separate noise measurement.
        sequence: The `.seq` file of a Pulseq scan. One of the same name beside a `.dat` is found.
        **settings: Any setting, such as `undersample="2x2"`, `kernel=(5, 5)` or `image="complex"`.

    Returns:
        The images and maps of all volumes. Each of its warnings is also an `ExactGrappaWarning`.

    Raises:
        ExactGrappaError: A setting is invalid, or the scan cannot be read or reconstructed.
    """
    series: defaultdict[int, list[ismrmrd.Image]] = defaultdict(list)

    def collect(image: ismrmrd.Image) -> None:
        series[image.image_series_index].append(image)

    with python_wording() as warnings:
        chain = read_chain(packaged_chains()[DEFAULT_CHAIN]).with_settings(properties_of(settings))
        with open_with_context(source, noise, sequence, warnings) as (messages, context):
            run_chain(chain, messages, collect, context)
        return _result(series, context.header.xml, warnings)


def read_result(path: str | Path) -> Result:
    """Read a result file of the commands `replay` and `send`.

    Args:
        path: The `.h5` file. If it holds slices for a scanner's console, each is a volume, with
            its integer scaling undone.

    Returns:
        The images and maps, and the warnings that were stored with them.

    Raises:
        ExactGrappaError: The file is damaged, or holds no result.
    """
    with python_wording() as warnings:
        content = result_file.read_stored_result(Path(path))
        warnings.extend(content.known_faults())
        series = {
            number: images
            for number, images in content.series.items()
            if images and is_ours(images[0])
        }
        if not series:
            raise ExactGrappaError(f"{quoted(path, 300)} holds only another program's images")
        stored = scan_warnings(image.meta for images in series.values() for image in images)
        return _result(series, content.xml, [*warnings, *stored])


def _result(
    series: Mapping[int, list[ismrmrd.Image]], xml: bytes, warnings: Iterable[Diagnostic]
) -> Result:
    """Stack the images of each series, which are given by its number. `xml` is their header."""
    table_offset = ScanDetails(xml).table_offset
    _check_stackable(series)
    arrays: dict[str, NDArray[Any] | None] = {kind.name: None for kind in SERIES.values()}
    for number, kind in SERIES.items():
        if number in series:
            arrays[kind.name] = np.array([_values(image) for image in series[number]])
    volumes = series[min(series)]  # Any series would do: they share what is read from it.
    return Result(
        **arrays,
        counters=_counters(volumes),
        geometry=[_geometry(image, table_offset) for image in volumes],
        attributes=[_attributes(image) for image in volumes],
        warnings=[reworded(sentence) for sentence in dict.fromkeys(map(str, warnings))],
    )


def _counters(volumes: list[ismrmrd.Image]) -> list[dict[str, int]]:
    has_averages = any(image.average for image in volumes)
    names = [name for name in VolumeKey._fields if has_averages or name != "average"]
    return [{name: getattr(image, name) for name in names} for image in volumes]


def _check_stackable(series: Mapping[int, list[ismrmrd.Image]]) -> None:
    """Refuse series that do not all hold the same volumes, in one shape."""
    indices = {tuple(image.image_index for image in images) for images in series.values()}
    shapes = {image.data.shape for images in series.values() for image in images}
    if len(indices) > 1 or len(shapes) > 1:
        raise ExactGrappaError(
            "the volumes differ in shape, or lack some of their maps, so they form no arrays; "
            "read them one by one with ismrmrd.Dataset"
        )


def _values(image: ismrmrd.Image) -> NDArray[Any]:
    """Return (z, y, x), with any scaling for a console undone."""
    (stack,) = stacks([image])
    return stack.values(*stack.volumes)


def _geometry(image: ismrmrd.Image, table_offset: Reals) -> dict[str, Reals]:
    vectors = {name: np.array(getattr(image, name), float) for name in _VECTORS}
    (stack,) = stacks([image], table_offset)
    return {**vectors, "table_offset": table_offset.copy(), "affine": stack.affine}


def _attributes(image: ismrmrd.Image) -> dict[str, str]:
    """Return this package's attributes without their prefix, except for the warnings."""
    return {
        name.removeprefix(PREFIX): value
        for name, value in image.meta.items()
        if name.startswith(PREFIX) and name not in (WARNINGS, WARNING_CODES)
    }
