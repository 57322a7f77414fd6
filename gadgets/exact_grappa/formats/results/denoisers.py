"""Export a result in the forms that denoisers read: `complex`, `nordic` and `snraware`.

Each program wants complex images and their noise level, in a scaling of its own. The result's
noise map is the standard deviation of the real or of the imaginary part, in the image's units.
docs/how-to/viewing.md lists the files, and the sources from which each scaling was read.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.core.arrays import Complexes, Reals, safe_divide
from exact_grappa.formats.results.image_geometry import partitions_of
from exact_grappa.formats.results.matlab import write_mat
from exact_grappa.formats.results.nifti import nifti_export
from exact_grappa.formats.results.noisy_series import NoisySeries, noisy_series
from exact_grappa.formats.results.pending_file import PendingFile
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.mrd.images import GFACTOR, NOISE

_SAME_MAP_TOLERANCE = 0.01
"""The relative difference, in any voxel, up to which two noise maps count as the same. It is far
above rounding, and too small to matter to a denoiser's threshold."""


def denoiser_exports(result: StoredResult, name: str, report: Report) -> Iterator[PendingFile]:
    """Yield the files that a denoiser reads.

    Args:
        result: It must have complex images and their noise maps, and for `snraware` also g.
        name: The format: "complex", "nordic" or "snraware".
        report: Is warned if the format has one noise map for volumes whose maps differ.
    """
    exports_of, needed_maps = _FORMATS[name]
    for series in noisy_series(result, needed_maps):
        yield from exports_of(series, report)


def _shared_noise_map(series: NoisySeries, report: Report) -> Reals:
    """Return one noise map for all volumes, (z, y, x). It is the median of their maps."""
    noise = series.maps[NOISE]
    median = np.median(noise, axis=0)
    deviations = np.array([safe_divide(abs(volume - median), median).max() for volume in noise])
    deviating = np.flatnonzero(deviations > _SAME_MAP_TOLERANCE)
    if len(deviating):
        first = deviating[0]
        counters = list(series.stack.volumes)[first]
        report(
            warning(
                "noise-maps-differ",
                "this format has one noise map, the volumes' median; that of "
                f"{len(deviating)} of the {len(noise)} differs from it, by up to "
                f"{100 * deviations.max():.0f} %. The first is volume {first} ({counters})",
            )
        )
    return median


def _complex_exports(series: NoisySeries, report: Report) -> Iterator[PendingFile]:
    """Yield NIfTI files of the complex images, and of the noise level in two conventions."""
    noise = _shared_noise_map(series, report)
    stack, suffix = series.stack, series.suffix
    yield nifti_export(f"image{suffix}", stack, lambda: series.images, series.timing.step_s)
    yield nifti_export(f"noise{suffix}", stack, lambda: noise)
    # dwidenoise2's noise level is that of the real and the imaginary part together.
    yield nifti_export(f"noise_in{suffix}", stack, lambda: noise * np.float32(np.sqrt(2)))


def _nordic_exports(series: NoisySeries, report: Report) -> Iterator[PendingFile]:
    """Yield NORDIC's MATLAB file: the images, then a volume of pure noise, then the noise map.

    NORDIC divides every volume by the last one, and takes its noise level from the spread of the
    last but one. The divisor is the noise map and not g, because the noise also varies where g does
    not, with the coils and along the readout.
    """
    noise = _shared_noise_map(series, report)
    # NORDIC takes the spread over all voxels, so the voxels that hold no data need noise too.
    noise = np.where(noise > 0, noise, noise.max())

    def write(path: Path) -> None:
        appended = np.array([noise * _unit_noise(noise.shape), noise], np.complex64)
        volumes = np.concatenate([series.images, appended])
        slice_count = len(noise)
        write_mat(path, {"KSP": volumes.T, "KSP_processed": np.zeros((1, slice_count))})

    yield PendingFile(f"nordic{series.suffix}.mat", series.stack, write)


def _unit_noise(shape: tuple[int, ...]) -> Complexes:
    """Draw repeatable complex noise, scaled so that each part has a spread of exactly 1."""
    parts = np.random.default_rng(0).standard_normal((2, *shape))
    for part in parts:
        if part.size > 1:  # A single voxel has no spread.
            part /= part.std()
    real, imaginary = parts
    return real + 1j * imaginary


def _snraware_exports(series: NoisySeries, _: Report) -> Iterator[PendingFile]:
    """Yield SNRAware's arrays, in which each part of the image has the standard deviation `gmap`.

    The images are scaled by g over the noise map. All volumes share one scale, so that the signal
    does not jump where the sampling changes. Each file is a set of 2D frames, (x, y, frame). A 2D
    series has a set for each slice, with time as its frames. Otherwise each volume is a set.
    """
    noise = series.maps[NOISE]
    scale = safe_divide(np.median(series.maps[GFACTOR], axis=0), np.median(noise, axis=0))
    arrays = {
        "input_real": series.images.real * scale,
        "input_imag": series.images.imag * scale,
        "gmap": noise * scale,
        "scale": np.broadcast_to(scale, noise.shape),
    }
    is_2d_series = partitions_of(series.stack.first) == 1 and len(noise) > 1
    set_kind = "slice" if is_2d_series else "volume"
    for name, values in arrays.items():
        frame_sets = values.swapaxes(0, 1) if is_2d_series else values
        for index, frames in enumerate(frame_sets):
            folder = Path(series.suffix.lstrip("_"))
            if len(frame_sets) > 1:
                folder /= f"{set_kind}_{index:03}"
            yield PendingFile(
                str(folder / f"{name}.npy"), series.stack, partial(_write_frames, frames)
            )


def _write_frames(frames: Reals, path: Path) -> None:
    """Write (frame, y, x) values as an `.npy` file of (x, y, frame)."""
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(frames.T))


_FORMATS = {
    "complex": (_complex_exports, (NOISE,)),
    "nordic": (_nordic_exports, (NOISE,)),
    "snraware": (_snraware_exports, (NOISE, GFACTOR)),
}
"""For each format, the function that yields its files, and the maps that it needs."""
