"""Scans as a real receiver gives them, and imitations of Gadgetron's stock gadgets."""

from collections import defaultdict

import ismrmrd
import numpy as np

from exact_grappa.mrd import flags
from tests.support.online import Raw
from tests.support.scans import changed, fft, ifft


def receiver_gain(samples):
    """The power that a filter like Siemens' passes: flat to 0.3 of the band, and then falling."""
    frequency = abs(np.arange(samples) - samples // 2) / samples
    return np.cos(np.pi / 2 * np.clip((frequency - 0.3) / 0.2, 0, 1)) ** 2


def through_receiver(scan, early=0, late=0, stated_bandwidth=0.8):
    """Filter every line, and leave `early` and `late` samples out of all but the noise lines.

    The filter's relative noise bandwidth is 0.8.
    """

    def received(line):
        total = line.number_of_samples
        data = fft(ifft(line.data, (1,)) * receiver_gain(total) ** 0.5, (1,))
        if line.flags & flags.NOISE:
            return changed(line, data)
        centre = line.center_sample - early
        return changed(line, data[:, early : total - late], center_sample=centre)

    xml = scan.xml.replace(b"Bandwidth>1.0<", f"Bandwidth>{stated_bandwidth}<".encode())
    return Raw(xml, tuple(map(received, scan.lines)))


def noise_adjusted(scan):
    """Whiten a scan whose header states a bandwidth of 1. Return its other lines and the matrix."""
    noise = [line for line in scan.lines if line.flags & flags.NOISE]
    lines = scan.lines[len(noise) :]
    samples = np.hstack([line.data for line in noise]).astype(complex)
    covariance = samples @ samples.conj().T / (samples.shape[1] - 1)
    gain = 2 * lines[0].sample_time_us / noise[0].sample_time_us
    matrix = gain**0.5 * np.linalg.inv(np.linalg.cholesky(covariance))
    return Raw(scan.xml, tuple(changed(line, matrix @ line.data) for line in lines)), matrix


def through_pca(lines, buffered_lines):
    """Hold each slice's first lines, find their principal components, and pass on only those."""
    held, mixing = defaultdict(list), {}
    for line in lines:
        counter = line.idx.slice
        held[counter].append(line)
        is_due = len(held[counter]) >= buffered_lines or line.is_flag_set(ismrmrd.ACQ_LAST_IN_SLICE)
        if counter not in mixing and is_due:
            centre = slice(line.center_sample - 8, line.center_sample + 8)
            samples = np.hstack([each.data[:, centre] for each in held[counter]])
            mixing[counter] = np.linalg.eigh(np.cov(samples))[1][:, ::-1].conj().T
        if counter in mixing:
            yield from (changed(each, mixing[counter] @ each.data) for each in held.pop(counter))


def map_over_spread(output, counter=0):
    """Return a slice's noise map over the spread of its complex images, for each third of x."""
    images, noise = (
        np.array([image.data[0] for image in output.series[number] if image.slice == counter])
        for number in (1, 400)
    )
    variance = np.var(images, axis=0, ddof=1) / 2 / np.mean(noise**2, axis=0)
    return [part.mean() ** -0.5 for part in np.array_split(variance, 3, axis=-1)]
