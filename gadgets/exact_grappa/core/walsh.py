"""Walsh's adaptive combination (MRM 43:682), estimated on a coarse grid so that it is smooth."""

from dataclasses import dataclass

import numpy as np

from .arrays import Complexes, Reals, centred, mix, phasors, ratio, real_dot, unit_phase
from .coils import Whitening
from .combination import SplineSlab, spline_form
from .grid import Axis, Grid
from .parallel import for_each, slabs
from .region import Region

RESOLUTION = 24
"""The most k-space samples used, and the most vectors kept, along each axis."""
_SMOOTHING = 0.6 / RESOLUTION
"""The decay length of the patch, as a fraction of the field of view. Its long tail lets air
take its vectors from the object nearby, instead of from the noise that they will combine."""
_ITERATIONS = 12


def _node_positions(lines: int) -> Reals:
    ends = centred(lines)[[0, -1]] / lines
    return np.linspace(ends[0], ends[1], min(lines, RESOLUTION))


def _spline(axis: Axis) -> Reals:
    """Return the linear interpolation from an axis's nodes to its voxels, (voxel, node)."""
    nodes = _node_positions(axis.lines)
    place = np.interp(axis.positions, nodes, np.arange(len(nodes))).round(6)
    return np.maximum(0, 1 - abs(place[:, None] - np.arange(len(nodes)))).astype(np.float32)


def _aligned(vectors: Complexes, axis: int) -> Complexes:
    """Turn each vector's phase to match its predecessor's, so that interpolation cannot cancel."""
    along = np.moveaxis(vectors, axis, 0)
    turns = np.ones(along.shape[:-1], vectors.dtype)
    turns[1:] = unit_phase(np.einsum("...l,...l->...", along[:-1], along[1:].conj()))
    return vectors * np.moveaxis(np.cumprod(turns, axis=0), 0, axis)[..., None]


@dataclass(frozen=True, eq=False)
class WalshCombination:
    """m = conj(G^-1 s) / (s^H G^-1 s), with s the interpolated unit-norm Walsh vector."""

    vectors: Complexes
    """(x node, y node, z node, coil) complex64, with phases aligned along x."""
    precision: Complexes
    """(coil, coil) complex64: G^-1, up to a factor."""
    reference: Complexes
    """(coil,) complex64: the virtual coil whose phase the image takes."""

    def slab(self, grid: Grid, planes: slice) -> SplineSlab:
        """Return m on some x planes of the output grid."""
        coarse = mix(_spline(grid.x)[planes], self.vectors, 0)
        s = _aligned(mix(_spline(grid.y), _aligned(coarse, 1), 1), 2)
        flat = s.reshape(-1, s.shape[-1])
        matched = (flat @ self.precision.T).reshape(s.shape)
        spline = _spline(grid.z)
        size = ratio(np.sqrt(spline_form(s, s, spline)), spline_form(matched, s, spline))
        phase = unit_phase((flat @ self.reference.conj()).reshape(s.shape[:3]) @ spline.T)
        return SplineSlab(np.conjugate(matched, out=matched), spline, size * phase)


def _taper(count: int) -> Reals:
    return np.sin(np.pi * (np.arange(count) + 0.5) / count)


def _coarse_images(region: Region, grid: Grid) -> Complexes:
    """Return blurred coil images at the nodes, (x node, y node, z node, coil) complex128."""
    count = min(grid.planes, RESOLUTION)
    distance = _node_positions(grid.planes)[:, None] - grid.x.positions
    # The readout does not fold over, so its blur must not wrap around.
    blur = np.maximum(0, 1 - abs(distance) * count) if count < grid.planes else np.eye(count)
    images = mix(blur, region.data.astype(complex), 0)
    for axis, lines in ((1, grid.z.lines), (2, grid.y.lines)):
        size = images.shape[axis]
        transform = phasors(_node_positions(lines), centred(size))
        if size < lines:
            transform *= _taper(size)
        images = np.moveaxis(np.tensordot(transform, images, (1, axis)), 0, axis)
    return images.swapaxes(1, 2)


def _strongest_direction(samples: Complexes) -> Complexes:
    """Return the first principal component of (sample, coil), with a reproducible phase."""
    vector = np.linalg.eigh(samples.T @ samples.conj())[1][:, -1]
    large = np.flatnonzero(abs(vector) > 0.37 * abs(vector).max())[0]
    return vector / unit_phase(vector)[large]


def fit_walsh(
    region: Region, grid: Grid, whitening: Whitening, reference: Complexes | None = None
) -> WalshCombination:
    """Estimate the combination. Volumes that share a (coil,) `reference` have comparable phase."""
    images = _coarse_images(Region.from_lines(region.lines(), RESOLUTION), grid)
    images /= abs(images).max() or 1
    if reference is None:
        reference = _strongest_direction(images.reshape(-1, images.shape[-1]))
    white = (images @ whitening.forward.T).astype(np.complex64)
    channels = white.shape[-1]
    start = _strongest_direction(white.reshape(-1, channels).astype(complex)).astype(np.complex64)
    patches = [
        np.exp(-abs(nodes[:, None] - nodes) / _SMOOTHING).astype(np.float32)
        for nodes in (_node_positions(axis.lines) for axis in (grid.x, grid.y, grid.z))
    ]
    local = np.empty((*white.shape, channels), np.complex64)
    vectors = np.empty_like(white)
    # Without any signal, the vector falls back to the strongest direction.
    floor = np.float32(1e-9) * np.outer(start, start.conj())

    def smooth_planes(run: slice) -> None:
        outer = white[run, ..., None] * white[run, ..., None, :].conj()
        local[run] = mix(patches[2], mix(patches[1], outer, 1), 2)

    def iterate_rows(run: slice) -> None:
        covariance = mix(patches[0], local[:, run], 0)
        covariance += floor
        vector = np.broadcast_to(start, covariance.shape[:-1])
        for _ in range(_ITERATIONS):
            vector = (covariance @ vector[..., None])[..., 0]
            vector = ratio(vector, np.sqrt(real_dot(vector, vector))[..., None])
        vectors[:, run] = vector

    for_each("combination", smooth_planes, slabs(local.shape[0], local[0].nbytes))
    for_each("combination", iterate_rows, slabs(local.shape[1], local[:, 0].nbytes))
    s = vectors @ whitening.backward.T
    s = ratio(s, np.linalg.norm(s, axis=-1, keepdims=True))
    return WalshCombination(
        *(part.astype(np.complex64) for part in (_aligned(s, 0), whitening.precision, reference))
    )
