"""GRAPPA weights, as links from acquired lines to the lines that are filled from them.

A link joins one source line to one target line, and names the weights that act between the two.
Any sampling pattern and any kernel is a list of links, so the reconstruction and the noise maps
have only this one case to handle. The fit produces links, and a model file stores them as they are.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred, phasors


@dataclass(frozen=True, eq=False)
class Links:
    """The GRAPPA weights of one sampling mask.

    A tap is one point of the kernel along the readout, where the kernel is circular. For each link
    i and each tap t:

        kspace[:, target[i], kx] += weights[kernel[i], t] @ kspace[:, source[i], kx + t - taps // 2]

    A target starts from zero, even if it was acquired, and sources are the samples as acquired.

    Attributes:
        target: The (z, y) of a line that is missing or is rewritten, (link, 2).
        source: The (z, y) of an acquired line, (link, 2).
        kernel: The link's entry in `weights`, (link,). Many links share one.
        weights: (entry, tap, coil out, coil in).
        determined: The share of the unknowns that the ACS decides, and not the regularization.
        slices: How many simultaneous slices the sources hold. The links keep one of them.
    """

    target: Ints
    source: Ints
    kernel: Ints
    weights: Complexes
    determined: float = 1
    slices: int = 1

    @classmethod
    def none(cls, coils: int) -> "Links":
        """Return the empty links of a fully sampled scan."""
        nowhere = np.zeros((0, 2), int)
        return cls(nowhere, nowhere, np.zeros(0, int), np.zeros((0, 1, coils, coils), np.complex64))

    @property
    def taps(self) -> int:
        """The kernel's length along the readout."""
        return int(self.weights.shape[1])

    def kept(self, mask: Bools) -> Bools:
        """Return the lines of a (z, y) mask that no link rewrites, (z, y)."""
        kept = mask.copy()
        kept[tuple(self.target.T)] = False
        return kept

    def tap_phases(self, x: Reals) -> Complexes:
        """Return the phase factor that each tap's shift in kx becomes in an x plane, (plane, tap).

        Args:
            x: The planes' positions, as fractions of the field of view from its centre.
        """
        return phasors(x, -centred(self.taps))
