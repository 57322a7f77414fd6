"""GRAPPA weights as links from acquired lines to missing ones, as in the model file."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred, phasors


@dataclass(frozen=True, eq=False)
class Links:
    """For each link i and tap t, with `kx` circular:

    kspace[:, target[i], kx] += weights[kernel[i], t] @ kspace[:, source[i], kx + t - taps // 2]

    A target starts from zero, even if it was acquired, and sources are the samples as acquired.
    """

    target: Ints
    """(link, 2): the (z, y) of a line that is missing, or is rewritten."""
    source: Ints
    """(link, 2): the (z, y) of an acquired line."""
    kernel: Ints
    """(link,): an index into `weights`."""
    weights: Complexes
    """(entry, tap, coil out, coil in)."""
    determined: float = 1
    """The share of the unknowns that the ACS decides, and not the regularization."""
    slices: int = 1
    """How many slices the sources hold at once, of which the links keep one."""

    @classmethod
    def none(cls, coils: int) -> "Links":
        """Return the links of a fully sampled scan."""
        nowhere = np.zeros((0, 2), int)
        return cls(nowhere, nowhere, np.zeros(0, int), np.zeros((0, 1, coils, coils), np.complex64))

    @property
    def taps(self) -> int:
        """The kernel's length along the readout."""
        return int(self.weights.shape[1])

    def kept(self, mask: Bools) -> Bools:
        """Return the lines of a (z, y) mask that no link rewrites."""
        kept = mask.copy()
        kept[tuple(self.target.T)] = False
        return kept

    def tap_phases(self, x: Reals) -> Complexes:
        """Return what each tap becomes in the planes at `x`, (plane, tap)."""
        return phasors(x, -centred(self.taps))
