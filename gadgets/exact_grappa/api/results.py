"""A scan's images and maps as arrays, from a raw file or from a result file."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.keywords import properties_of
from exact_grappa.api.scans import opened
from exact_grappa.api.wording import python_wording, reworded
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.results import result_file
from exact_grappa.formats.results.stacks import is_ours, stacks
from exact_grappa.hosts.chain import DEFAULT_CHAIN, packaged_chains, read_chain
from exact_grappa.hosts.runner import run_chain
from exact_grappa.mrd.images import PREFIX, SERIES
from exact_grappa.mrd.warning_attributes import WARNING_CODES, WARNINGS, scan_warnings

_VECTORS = ("position", "read_dir", "phase_dir", "slice_dir", "field_of_view")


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
        counters: For each volume, its `repetition`, `slice`, `contrast`, `phase` and `set`.
        geometry: For each volume, ISMRMRD's `position`, `read_dir`, `phase_dir`, `slice_dir` and
            `field_of_view` (x, y, z), and a (4, 4) `affine` from a voxel's (x, y, z, 1) to the
            patient's left, posterior and head. Lengths are in mm.
        attributes: For each volume, how it was made, as text: `EffectiveAcceleration`, `Kernel`,
            `NoiseSource` and others.
        warnings: What deserves a second look.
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

    def __repr__(self) -> str:
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, np.ndarray)}
        shape = next((array.shape for array in arrays.values()), ())
        return f"<Result {shape}: {', '.join(arrays)}; warnings: {len(self.warnings)}>"


def _values(image: ismrmrd.Image) -> NDArray[Any]:
    """Return (z, y, x), with any scaling for a console undone."""
    (stack,) = stacks([image])
    return stack.values(*stack.volumes)


def _geometry(image: ismrmrd.Image) -> dict[str, Reals]:
    vectors = {name: np.array(getattr(image, name), float) for name in _VECTORS}
    return {**vectors, "affine": stacks([image])[0].affine}


def _result(series: Mapping[int, list[ismrmrd.Image]], warnings: Iterable[str]) -> Result:
    volumes = series[min(series)]
    forms = [[(i.image_index, i.data.shape) for i in images] for images in series.values()]
    if any(form != forms[0] for form in forms) or len({shape for _, shape in forms[0]}) > 1:
        raise ExactGrappaError(
            "the volumes differ in shape, or lack some of their maps, so they form no arrays; "
            "read them one by one with ismrmrd.Dataset"
        )
    arrays = {
        kind.name: np.array([_values(image) for image in series[number]])
        if number in series
        else None
        for number, kind in SERIES.items()
    }
    return Result(
        **arrays,
        counters=[{name: getattr(image, name) for name in VolumeKey._fields} for image in volumes],
        geometry=[_geometry(image) for image in volumes],
        attributes=[
            {
                name.removeprefix(PREFIX): value
                for name, value in image.meta.items()
                if name.startswith(PREFIX) and name not in (WARNINGS, WARNING_CODES)
            }
            for image in volumes
        ],
        warnings=[reworded(text) for text in dict.fromkeys(warnings)],
    )


def replay(source: str | Path, *, noise: str | Path | None = None, **settings: object) -> Result:
    """Reconstruct a raw scan, as the command `replay` does.

    Args:
        source: An ISMRMRD file or stream, a Siemens `.dat`, a fastMRI `.h5` or a BART `.cfl`.
        noise: A file with a separate noise measurement.
        **settings: Any setting, such as `undersample="2x2"`, `kernel=(5, 5)` or `image="complex"`.

    Returns:
        The images and maps of all volumes. Each of its warnings is also an `ExactGrappaWarning`.

    Raises:
        ExactGrappaError: A setting is invalid, or the scan cannot be read or reconstructed.
    """
    series: defaultdict[int, list[ismrmrd.Image]] = defaultdict(list)
    with python_wording() as notes:
        chain = read_chain(packaged_chains()[DEFAULT_CHAIN]).with_settings(properties_of(settings))
        with opened(source, noise, notes) as (messages, context):
            run_chain(
                chain, messages, lambda each: series[each.image_series_index].append(each), context
            )
        return _result(series, map(str, notes))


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
    with python_wording() as notes:
        content = result_file.read_result(Path(path))
        notes += content.known_faults()
        series = {
            number: each for number, each in content.series.items() if each and is_ours(each[0])
        }
        if not series:
            raise ExactGrappaError(f"{quoted(path, 300)} holds only another program's images")
        stored = scan_warnings(image.meta for images in series.values() for image in images)
        return _result(series, map(str, [*notes, *stored]))
