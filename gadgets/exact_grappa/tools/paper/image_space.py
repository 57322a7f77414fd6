"""The image-space g-factor of Breuer et al. (MRM 62:739), and its error against the exact one.

This is the usual formula, and the experiments show how far it is off. It takes GRAPPA for one
convolution in k-space, and so for one (coil, coil) matrix U(r) in each voxel. That holds for an
endless lattice, but not at the edges of k-space or of the ACS. Two variants are compared:

- *One kernel* treats the whole scan as one endless lattice, and ignores the ACS.
- *By region* treats the ACS and each lattice as endless, and adds up their variances.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Reals, centred, phasors, real_dot, safe_divide
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace import patterns


class _Feed(NamedTuple):
    """An acquired line's part in the missing line that lies `step_z` and `step_y` lines away."""

    kernel: int
    """The index of its weights in the model."""
    step_z: int
    step_y: int


_Footprint = tuple[_Feed, ...]
"""All the missing lines that one acquired line feeds. On an endless lattice all are alike."""


def image_space_gfactor(model: Model, lattices: Sequence[Bools], acs: Bools | None) -> Reals:
    """Return the image-space formula's g, (z, y, x).

    With n_i lines in region i, g = sqrt(sum(n_i gain_i) sum(n_i)) / N. The gain is the factor by
    which GRAPPA raises the noise power of one line, and is 1 in the ACS. N counts the lines that
    the scan covers, acquired or filled. Acquired lines that are in no region are ignored.

    Args:
        model: The weights, the coil combination and the noise covariance.
        lattices: The acquired lines of each undersampled region, each (z, y).
        acs: The lines of the fully sampled region, (z, y), or None to ignore that region.
    """
    line_count = 0.0 if acs is None else float(acs.sum())
    noise_power = np.full(model.shape, line_count)
    for lattice in lattices:
        noise_power += lattice.sum() * _noise_gain(model, _commonest_footprint(model, lattice))
        line_count += lattice.sum()
    return np.sqrt(noise_power * line_count) / model.sampling.support.sum()


def image_space_errors(
    model: Model, exact_gfactor: Reals, inside: Bools, pattern: str, acs: Bools
) -> dict[str, float]:
    """Measure the relative error of each variant of the formula that applies to a pattern.

    Args:
        model: The reconstruction whose g is wanted.
        exact_gfactor: The model's exact g, (z, y, x).
        inside: The voxels of the object, (z, y, x). Only these count.
        pattern: The model's sampling pattern, as `simulate` names it, such as "caipi".
        acs: The ACS lines, (z, y).

    Returns:
        The figures VARIANT_mean_error and VARIANT_worst_error, with their signs, where VARIANT is
        one_kernel or by_region. Random sampling has no lattice, and so gets no figures.
    """
    mask = model.sampling.mask
    gfactors: dict[str, Reals] = {}
    if pattern == "vd":
        gfactors["by_region"] = image_space_gfactor(model, _two_densities(mask, acs), acs)
    elif not pattern.startswith("random"):
        lattice = patterns.parse_pattern(pattern, mask.shape).mask
        gfactors["one_kernel"] = image_space_gfactor(model, [lattice], None)
        gfactors["by_region"] = image_space_gfactor(model, [lattice & ~acs], acs)

    figures = {}
    for variant, gfactor in gfactors.items():
        errors = safe_divide(gfactor, exact_gfactor, otherwise=1)[inside] - 1
        figures[f"{variant}_mean_error"] = float(errors.mean())
        figures[f"{variant}_worst_error"] = float(errors[abs(errors).argmax()])
    return figures


def _two_densities(mask: Bools, acs: Bools) -> list[Bools]:
    """Split the paper's variable-density mask into its inner R = 2 and outer R = 3 lattices."""
    kz, ky = (centred(size) / size for size in mask.shape)
    radius = np.hypot(kz[:, None], ky)
    outer_lattice = patterns.lattice(mask.shape, 1, 3, 1)
    # The inner region ends at the outermost line that the outer lattice would not have acquired.
    is_inner = radius <= radius[mask & ~outer_lattice].max()
    undersampled = mask & ~acs
    return [undersampled & is_inner, undersampled & ~is_inner]


def _commonest_footprint(model: Model, region: Bools) -> _Footprint:
    """Return the footprint that most acquired lines of a (z, y) region have."""
    links = model.links
    feeds_by_source: defaultdict[tuple[int, ...], list[_Feed]] = defaultdict(list)
    steps = links.target - links.source
    for source, kernel, (step_z, step_y) in zip(
        links.source.tolist(), links.kernel.tolist(), steps.tolist(), strict=True
    ):
        feeds_by_source[tuple(source)].append(_Feed(kernel, step_z, step_y))
    acquired = np.argwhere(region & model.sampling.mask).tolist()
    counts = Counter(tuple(sorted(feeds_by_source[tuple(line)])) for line in acquired)
    footprint, _count = counts.most_common(1)[0]
    return footprint


def _noise_gain(model: Model, footprint: _Footprint) -> Reals:
    """Return the factor by which GRAPPA raises the noise power of one line, (z, y, x).

    It is (m^T U) G (m^T U)^H over m^T G conj(m), with m the coil combination and G the noise
    covariance. U(r) = I + sum_d W_d exp(2 pi i d.r) has a term for each step d of the footprint.
    """
    grid, links = model.grid, model.links
    gain = np.empty(model.shape)
    for x, tap_phases in enumerate(links.tap_phases(grid.x.positions)):
        vectors = model.combination.slab(grid, slice(x, x + 1)).vectors()
        combination = vectors[0].astype(complex)  # (y, z, coil)
        unmixing = combination.copy()  # m^T U
        for feed in footprint:
            phase_y = phasors(grid.y.positions, np.array([feed.step_y]))
            phase_z = phasors(np.array([feed.step_z]), grid.z.positions)
            plane_weights = np.tensordot(tap_phases, links.weights[feed.kernel], 1)
            unmixing += (phase_y * phase_z)[..., None] * (combination @ plane_weights)
        with_grappa = real_dot(unmixing @ model.covariance, unmixing)
        without_grappa = real_dot(combination @ model.covariance, combination)
        gain[..., x] = safe_divide(with_grappa, without_grappa).T
    return gain
