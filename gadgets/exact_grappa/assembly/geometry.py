"""The image that a volume gives: its encoded matrix, padded and cropped to the header's wish."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.assembly.readout.readout import Readout, fft_length
from exact_grappa.common.limits import MAX_PLANE_LINES, check_limit
from exact_grappa.core.arrays import Bools, centred
from exact_grappa.core.kspace.grid import Axis, Grid
from exact_grappa.mrd.header import Encoding


@dataclass(frozen=True)
class Geometry:
    """The voxels of a volume's image.

    Attributes:
        grid: The voxels that are computed.
        shape: The (z, y, x) size of the image that is sent. It exceeds the grid where the header
            asks for a larger field of view than was encoded; the voxels beyond are zero.
        fov: The (z, y, x) field of view of that image, in mm.
    """

    grid: Grid
    shape: tuple[int, ...]
    fov: tuple[float, ...]

    @classmethod
    def of(cls, encoding: Encoding, matrix: tuple[int, int], readout: Readout) -> "Geometry":
        """Pad and crop a (z, y) k-space matrix to the reconstructed space, by field of view."""
        encoded, recon = encoding.encoded, encoding.recon
        axes, shape, fov = [], [], []
        for index, lines in enumerate(matrix):
            size, wanted_fov = recon.matrix[index], recon.fov[index]
            if lines == 1:
                size, length, covered_fov = 1, 1, wanted_fov or encoded.fov[index]
            else:
                length = fft_length(lines, encoded.fov[index], size, wanted_fov, "zy"[index])
                covered_fov = encoded.fov[index] * size / length or wanted_fov
            axes.append(Axis(lines, length, min(size, length)))
            shape.append(size)
            fov.append(covered_fov)
        check_limit("the number of padded lines", axes[0].padded * axes[1].padded, MAX_PLANE_LINES)
        x_fov = readout.fov * recon.matrix[2] / readout.length or recon.fov[2]
        return cls(Grid(axes[0], axes[1], readout.planes), (*shape, recon.matrix[2]), (*fov, x_fov))

    def resolved_lines(self) -> Bools:
        """Mark the (z, y) lines that reach the image: all of them, unless the image is coarser."""
        z, y = (
            np.isin(centred(axis.lines), centred(axis.padded))
            for axis in (self.grid.z, self.grid.y)
        )
        return np.outer(z, y)
