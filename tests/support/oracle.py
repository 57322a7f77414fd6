"""The impulse oracle: noise maps by brute force, from a chain's images alone.

It shares no code with the propagation. The scan's lines are sent again as further repetitions
without calibration flags, each all zeros but for one impulse, and the squared responses are summed.
"""

from collections import Counter
from itertools import count, groupby, product

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype as HEAD

from exact_grappa.mrd.block import Block, block_form

from .running import run

CALIBRATION = 0b11 << (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION - 1)


def exact_prescan(covariance, samples, dwell, seed=0):
    """Return noise lines whose sample covariance is `covariance` exactly, in every band.

    A third of their samples are so many that the covariance is taken as known.
    """
    coils = len(covariance)
    length = coils * max(4, -(-600 // samples))
    rng = np.random.default_rng(seed)
    shape = (samples, length, coils)
    basis = np.linalg.qr(rng.standard_normal(shape) + 1j * rng.standard_normal(shape))[0]
    spectra = np.sqrt(length) * basis @ np.linalg.cholesky(covariance).T
    lines = np.fft.ifft(spectra.transpose(1, 2, 0), norm="ortho").astype(np.complex64)
    flags = 1 << (ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1)
    return [ismrmrd.Acquisition.from_array(n, flags=flags, sample_time_us=dwell) for n in lines]


def random_covariance(coils, seed=0):
    """Return a complex covariance with unequal channels and strong correlations."""
    rng = np.random.default_rng(seed)
    mixing = rng.standard_normal((coils, 2 * coils)) + 1j * rng.standard_normal((coils, 2 * coils))
    return mixing @ mixing.conj().T / (2 * coils)


def _position(line):
    return line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1


def _blank(line, repetition, position=None):
    blank = ismrmrd.Acquisition(bytes(line._head))
    blank.flags &= ~CALIBRATION
    blank.idx.repetition = repetition
    if position is not None:
        blank.idx.kspace_encode_step_2, blank.idx.kspace_encode_step_1 = position
    return blank


def _samples(line):
    return line.number_of_samples - line.discard_pre - line.discard_post


def impulse_maps(xml, scan, lines, support, covariance, **settings):
    """Return the chain's output for `scan`, and the g and noise that its impulse responses give.

    `lines` are the acquisitions of `scan` that make up its one image, and `support` is the (z, y)
    counters of every line that it covers. All samples of a line add the same variance to a voxel,
    so one impulse stands for them all.
    """
    directions = np.linalg.cholesky(covariance).T
    coils, support = len(directions), [tuple(position) for position in support]
    start = 1 + max(line.idx.repetition for line in scan)

    def repetitions(volume, rows):
        """Yield the volume for each impulse, in blocks, which are far quicker than single lines."""
        runs = [list(alike) for _, alike in groupby(volume, lambda a: block_form(bytes(a._head)))]
        heads = [np.array([np.frombuffer(a._head, HEAD)[0] for a in alike]) for alike in runs]
        for row, direction in product(rows, directions):
            repetition = next(counter)
            for alike, head in zip(runs, heads, strict=True):
                head["idx"]["repetition"] = repetition
                data = np.zeros((len(alike), *alike[0].data.shape), np.complex64)
                if 0 <= row < len(alike):
                    data[row, :, alike[row].center_sample] = direction
                row -= len(alike)
                traj = np.zeros((len(alike), *alike[0].traj.shape), np.float32)
                yield Block(head.tobytes(), data, traj)

    def acquisitions():
        yield from scan
        yield from repetitions([_blank(line, start) for line in lines], range(len(lines)))
        yield from repetitions([_blank(lines[0], start, position) for position in support], [0])

    counter = count(start)
    output = run(xml, acquisitions(), **{**settings, "image": "complex"})
    responses = [image for image in output.series[1] if image.repetition >= start]
    responses.sort(key=lambda image: image.repetition)
    power = abs(np.array([image.data[0] for image in responses], complex)) ** 2
    power = power.reshape(len(lines) + 1, coils, *power.shape[1:]).sum(axis=1)
    variance = np.tensordot([_samples(line) for line in lines], power[:-1], 1)

    averages = Counter(map(_position, lines))
    mean_samples = sum(_samples(a) / averages[_position(a)] ** 2 for a in lines) / len(averages)
    full_variance = len(support) * mean_samples * power[-1]
    acceleration = len(support) / len(averages)
    return output, np.sqrt(variance / (full_variance * acceleration)), np.sqrt(variance / 2)
