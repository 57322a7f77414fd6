"""The floor, and one scan's stages, one after the other on all cores."""

import math
import resource
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.fft

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import FittedVolume, ScanPath
from exact_grappa.common.threads import available_cores, working
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.propagation.linear import NoiseMaps, Propagator
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.core.propagation.mean_response import mean_response
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.mrd.images import IMAGE
from exact_grappa.tools.simulate.simulation import Simulation

from .processes import timed
from .scans import image_error, scan_file


def floor(scan: Simulation) -> float:
    """Return the time of `scipy.fft.ifftn` on every coil's full volume, for every volume.

    It works in place on a warm buffer, and is the best of many: fresh pages would make it unsteady.
    """
    coils = min(scan.coils, max(1, 2**22 // math.prod(scan.shape)))
    volume = np.random.default_rng(0).random((coils, *scan.shape), np.float32).astype(np.complex64)
    axes = [axis for axis in (1, 2, 3) if volume.shape[axis] > 1]

    def transform() -> None:
        scipy.fft.ifftn(
            volume, axes=axes, norm="ortho", overwrite_x=True, workers=available_cores()
        )

    return timed(transform, at_least=2)[0] * scan.coils / coils * scan.slices * scan.repetitions


def calibrated(scan: Simulation) -> tuple[float, float, FittedVolume]:
    """Return the times of reading and of calibrating a scan, and its first volume."""
    with open_scan(scan_file(scan)) as raw, working():
        path = ScanPath(Context(raw.header))
        reading, chosen = timed(lambda: next(path.chosen_volumes(raw.blocks)))
        fitting, volume = timed(lambda: path.fit(chosen))
    return reading, fitting, volume


def response_costs(scan: Simulation) -> tuple[float, float, float]:
    """Return the CPU seconds of the recorded mean response, of g, and of the response map.

    Each is summed over the scan's slices, since later repetitions reuse them.
    """
    totals = np.zeros(3)
    with open_scan(scan_file(scan)) as raw, working(threads=1):
        for volume in islice(ScanPath(Context(raw.header)).fitted_volumes(raw.blocks), scan.slices):
            model = volume.fit.model
            tasks: list[Callable[[], object]] = [
                partial(mean_response, model, volume.lines),
                partial(exact_maps, model),
                partial(exact_maps, model, with_response=True),
            ]
            totals += [timed(task, at_least=2 / scan.slices)[0] for task in tasks]
    mean, gfactor, both = totals
    return mean, gfactor, both - gfactor


def _rounding(model: Model, maps: NoiseMaps) -> float:
    """Return the largest relative difference of g from double precision, in the central plane."""
    plane = slice(model.grid.planes // 2, model.grid.planes // 2 + 1)
    slab = model.combination.slab(model.grid, plane)
    variance, unaccelerated, _ = Propagator(model, np.complex128).variances(slab, plane)
    return float(abs(maps.gfactor[..., plane].T / np.sqrt(variance / unaccelerated) - 1).max())


@dataclass(frozen=True)
class Stages:
    """Times in seconds, the peak of all four stages, and the errors."""

    reading: float
    fitting: float
    replica: float
    maps: float
    peak_bytes: int
    image_error: float
    rounding: float


def stages(scan: Simulation) -> Stages:
    """Measure one scan."""
    reading, fitting, volume = calibrated(scan)
    replica, image = timed(
        lambda: reconstruct_image(volume.fit.model, volume.lines, True), at_least=2
    )
    mapping, maps = timed(lambda: exact_maps(volume.fit.model), at_least=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    errors = image_error(image, scan), _rounding(volume.fit.model, maps)
    return Stages(reading, fitting, replica, mapping, peak, *errors)


def result_error(path: Path, scan: Simulation) -> float:
    """Return the error of the first image in a result file."""
    return image_error(abs(read_stored_result(path).series[IMAGE.number][0].data[0]), scan)
