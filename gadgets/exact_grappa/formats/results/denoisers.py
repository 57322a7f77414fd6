"""Write what denoisers read. docs/how-to/viewing.md says what each expects.

s is the noise map: the standard deviation of the real or the imaginary part.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.core.arrays import Reals, ratio
from exact_grappa.formats.results.matlab import write_mat
from exact_grappa.formats.results.nifti import Export, nifti_export
from exact_grappa.formats.results.noisy_series import NoisySeries, noisy_series
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.mrd.images import GFACTOR, NOISE

_SAME_MAP = 0.01


def _one_map(series: NoisySeries, report: Report) -> Reals:
    """Return s for a program that takes one map for all volumes: their median, (z, y, x)."""
    noise = series.maps[NOISE]
    typical = np.median(noise, axis=0)
    apart = np.array([ratio(abs(volume - typical), typical).max() for volume in noise])
    if len(others := np.flatnonzero(apart > _SAME_MAP)):
        report(
            warning(
                "noise-maps-differ",
                f"this format has one noise map, the volumes' median; that of {len(others)} of the "
                f"{len(noise)} differs from it, by up to {100 * apart.max():.0f} %. The first is "
                f"volume {others[0]} ({[*series.stack.volumes][others[0]]})",
            )
        )
    return typical


def _complex(series: NoisySeries, report: Report) -> Iterator[Export]:
    noise, stack, suffix = _one_map(series, report), series.stack, series.suffix
    yield nifti_export(f"image{suffix}", stack, lambda: series.images)
    yield nifti_export(f"noise{suffix}", stack, lambda: noise)
    # dwidenoise2's noise level is that of both parts together.
    yield nifti_export(f"noise_in{suffix}", stack, lambda: noise * np.float32(np.sqrt(2)))


def _nordic(series: NoisySeries, report: Report) -> Iterator[Export]:
    """NORDIC divides every volume by the last. Its level is then the spread of the last but one.

    The map is s, not g: the noise also varies where g does not, with the coils and the readout.
    """
    noise = _one_map(series, report)
    # That spread is taken over all voxels, so those that hold no data need noise too.
    noise = np.where(noise > 0, noise, noise.max())

    def write(path: Path) -> None:
        white = np.random.default_rng(0).standard_normal((2, *noise.shape))
        real, imaginary = (part / (part.std() or 1) for part in white)
        last = np.array([noise * (real + 1j * imaginary), noise], np.complex64)
        stacked = np.concatenate([series.images, last])
        write_mat(path, {"KSP": stacked.T, "KSP_processed": np.zeros((1, len(noise)))})

    yield Export(f"nordic{series.suffix}.mat", series.stack, write)


def _write_npy(values: Reals, path: Path) -> None:
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(values.T))


def _snraware(series: NoisySeries, _: Report) -> Iterator[Export]:
    """SNRAware takes frames whose parts each have the standard deviation `gmap`.

    All volumes share one scale, so that the signal does not jump where the sampling changes.
    """
    noise = series.maps[NOISE]
    scale = ratio(np.median(series.maps[GFACTOR], axis=0), np.median(noise, axis=0))
    arrays = {
        "input_real": series.images.real * scale,
        "input_imag": series.images.imag * scale,
        "gmap": noise * scale,
        "scale": np.broadcast_to(scale, noise.shape),
    }
    over_time = series.stack.first.data.shape[1] == 1 and len(noise) > 1
    for name, values in arrays.items():
        sets = values.swapaxes(0, 1) if over_time else values
        for index, frames in enumerate(sets):
            own = f"{'slice' if over_time else 'volume'}_{index:03}" * (len(sets) > 1)
            folder = Path(series.suffix.lstrip("_"), own)
            yield Export(str(folder / f"{name}.npy"), series.stack, partial(_write_npy, frames))


_FORMATS = {
    "complex": (_complex, (NOISE,)),
    "nordic": (_nordic, (NOISE,)),
    "snraware": (_snraware, (NOISE, GFACTOR)),
}


def denoiser_exports(result: StoredResult, name: str, report: Report) -> Iterator[Export]:
    """Yield the files of a format."""
    exports, needed = _FORMATS[name]
    for series in noisy_series(result, needed):
        yield from exports(series, report)
