"""The fully sampled volume that the experiments cut their patterns from."""

from pathlib import Path

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.arrays.cfl import open_cfl
from exact_grappa.formats.raw.header_xml import COUNTERS

_LEAST_LINES = 32
_MOST_EMPTY_SHARE = 0.01


def read_full_kspace(path: Path) -> Complexes:
    """Return BART k-space as (coil, z, y, x). `path` names either file, or has no suffix."""
    stem = path.with_suffix("") if path.suffix in (".cfl", ".hdr") else path
    stored = open_cfl(Path(f"{stem}.cfl"))
    stored.check()
    (z, y, x), coils = stored.matrix, stored.size("coil")
    several = max(map(stored.size, COUNTERS)) > 1
    if several or coils < 2 or min(y, z) < _LEAST_LINES:
        raise ExactGrappaError(
            f"{stored.name} must be one volume of x, y, z and coil, with 2 or more coils, and "
            f"{_LEAST_LINES} or more lines along y and z; it is {x} x {y} x {z} x {coils}"
            + (" with further axes" if several else "")
        )
    kspace = np.stack([samples.swapaxes(0, 1) for _, samples in stored.planes()], axis=1)
    if (empty := (~kspace.any(axis=(0, 3))).mean()) > _MOST_EMPTY_SHARE:
        raise ExactGrappaError(
            f"{stored.name} must be fully sampled, but {empty:.0%} of its lines are 0"
        )
    return kspace
