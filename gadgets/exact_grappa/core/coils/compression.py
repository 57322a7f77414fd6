"""Compression to virtual coils, for the setting `virtual_coils`.

The virtual coils are the principal components of the prewhitened ACS. The matrix is fixed before
the GRAPPA weights are fitted, and is applied to every sample and to the noise covariance.
"""

import numpy as np

from exact_grappa.core.arrays import Complexes, outer_product_sum
from exact_grappa.core.coils.prewhitening import Prewhitening


def compression_matrix(data: Complexes, prewhitening: Prewhitening, count: int) -> Complexes:
    """Return the (virtual coil, coil) matrix that keeps the most SNR.

    The matrix gives the least noisy estimate of the signal's coordinates in an orthonormal basis of
    the strongest components, so the root sum of squares keeps the input's units.

    Args:
        data: The samples of the ACS, (..., coil).
        prewhitening: The prewhitening of the physical coils.
        count: The number of virtual coils.
    """
    white = prewhitening.forward @ outer_product_sum(data) @ prewhitening.forward.conj().T
    _, components = np.linalg.eigh(white)  # The weakest comes first.
    strongest = components[:, ::-1][:, :count]
    _, triangle = np.linalg.qr(prewhitening.backward @ strongest)
    return triangle @ strongest.conj().T @ prewhitening.forward
