"""The scans that are measured. Each is simulated once, and kept in build/benchmark."""

import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from exact_grappa.common.threads import working
from exact_grappa.core.arrays import Reals
from exact_grappa.formats.output import atomic_output
from exact_grappa.tools.simulate.phantom import phantom, sensitivity
from exact_grappa.tools.simulate.simulation import Simulation

FOLDER = Path(__file__).resolve().parents[1] / "build/benchmark"
SIZES = {
    "small": Simulation((60, 60, 32), 32, calibration=(8, 4)),
    "medium": Simulation((160, 160, 96), 32, calibration=(24, 24)),
    "clinical": Simulation((256, 256, 176), 32, calibration=(24, 24)),
}
PATTERNS = ("2x2", "caipi", "vd", "random")


def protocol(size: str, pattern: str = "2x2") -> Simulation:
    """Return one of the standard scans."""
    return replace(SIZES[size], pattern=pattern)


def _name(scan: Simulation) -> str:
    return f"{'x'.join(map(str, scan.matrix))}_{scan.coils}"


def scan_file(scan: Simulation) -> Path:
    """Return the raw file of a scan."""
    path = FOLDER / f"{_name(scan)}_{zlib.crc32(repr(scan).encode()):08x}.h5"
    if not path.exists():
        with atomic_output(path, force=False) as partial, working():
            scan.write(partial)
    return path


def acquired_bytes(scan: Simulation) -> int:
    """Return the size of the first repetition's samples."""
    return 8 * int(scan.mask.sum()) * scan.coils * scan.matrix[0]


def truth_file(scan: Simulation) -> Path:
    """Return the file of the noise-free, fully sampled root sum of squares, (z, y, x)."""
    path = FOLDER / f"{_name(scan)}_truth.npy"
    if not path.exists():
        power = sum(abs(sensitivity(scan.shape, n, scan.coils)) ** 2 for n in range(scan.coils))
        with atomic_output(path, force=False) as partial, partial.open("wb") as stream:
            np.save(stream, abs(phantom(scan.shape)) * np.sqrt(power))
    return path


def image_error(image: Reals, scan: Simulation) -> float:
    """Return the NRMSE of a magnitude image inside the object, at its best scale."""
    truth = np.load(truth_file(scan))
    inside = truth > 0
    seen, wanted = image[inside].astype(float), truth[inside].astype(float)
    return float(np.sqrt(1 - (seen @ wanted) ** 2 / (seen @ seen) / (wanted @ wanted)))
