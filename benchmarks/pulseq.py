"""A spoiled 3D gradient echo of 20,000 readouts, as a simulated scan and its Pulseq sequence."""

from itertools import product
from pathlib import Path

import numpy as np

from exact_grappa.formats.output import atomic_output
from exact_grappa.mrd import flags
from exact_grappa.tools.simulate.simulation import Simulation

from .scans import FOLDER

SCAN = Simulation((256, 160, 125), 4, pattern="full")
_FOV = 0.256


def sequence_file() -> Path:
    """Return the sequence of `SCAN`, in version 1.4 of the format, which is the slower to read."""
    import pypulseq as pp

    path = FOLDER / "gradient_echo_3d.seq"
    if path.exists():
        return path
    first = next(line for line in SCAN.acquisitions() if not line.flags & flags.NOISE)
    samples, (x, y, z) = first.number_of_samples, SCAN.matrix
    dwell = first.sample_time_us / 1e6
    pulse, selecting, rephasing = pp.make_sinc_pulse(
        0.2, duration=3e-3, slice_thickness=_FOV, return_gz=True, use="excitation"
    )
    reading = pp.make_trapezoid("x", flat_area=x / _FOV, flat_time=samples * dwell)
    adc = pp.make_adc(samples, dwell=dwell, delay=reading.rise_time)
    sequence = pp.Sequence()
    sequence.set_definition("FOV", [_FOV] * 3)
    for number, (kz, ky) in enumerate(product(np.arange(z) - z // 2, np.arange(y) - y // 2)):
        areas = (-reading.area / 2, ky / _FOV, kz / _FOV + rephasing.area)
        encoding = [
            pp.make_trapezoid(axis, area=area, duration=2e-3)
            for axis, area in zip("xyz", areas, strict=True)
        ]
        pulse.phase_offset = adc.phase_offset = np.radians(117 * number * (number + 1) / 2 % 360)
        sequence.add_block(pulse, selecting)
        sequence.add_block(*encoding)
        sequence.add_block(pp.make_delay(1e-3))
        sequence.add_block(reading, adc)
        sequence.add_block(*(pp.scale_grad(gradient, -1) for gradient in encoding))
    with atomic_output(path, force=False) as partial:
        written = partial.with_suffix(".seq")  # pypulseq insists on this ending.
        sequence.write(str(written), check_timing=False, v141_compat=True)
        written.replace(partial)
    return path
