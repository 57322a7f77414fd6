"""The ACS as the fit takes it, and the GRAPPA weights that it gives for any sampling mask.

Slices that are excited together are fitted together, so all of this is for a group of slices. In a
scan that is not multiband, each slice is a group of one.
"""

from dataclasses import dataclass, field

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.coils.compression import compression_matrix
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.fitting.kernel import find_layout
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout, lines_to_write
from exact_grappa.core.grappa.fitting.regularization import Regularization, SnrProfile
from exact_grappa.core.grappa.fitting.weights import fit_links
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.multiband.slice_group import Blips


@dataclass(frozen=True)
class Acs:
    """The calibration lines to fit one slice to.

    Attributes:
        references: The fully sampled lines of each slice that is excited with it, itself included.
        member: The place of this slice in `references`.
        blips: The CAIPI phase that sets those slices apart in the collapsed lines.
    """

    references: tuple[Lines, ...]
    member: int = 0
    blips: Blips = field(default_factory=Blips)


@dataclass(frozen=True, eq=False)
class Weights:
    """The GRAPPA weights of a group for one sampling mask, and how they were found.

    Attributes:
        links: The weights of each slice of the group.
        layout: Which acquired lines feed each missing line.
        regularization: The Tikhonov weights, by distance from the centre of k-space.
        typical_regularization: That of the median line among those that are filled.
        warnings: What is doubtful about them.
    """

    links: list[Links]
    layout: KernelLayout
    regularization: Regularization
    typical_regularization: float
    warnings: tuple[Diagnostic, ...]

    @property
    def nbytes(self) -> int:
        """The size of the weights."""
        return sum(links.weights.nbytes for links in self.links)


@dataclass(frozen=True, eq=False)
class PreparedAcs:
    """The calibration lines of a group, with the channels that the fit will work on.

    Attributes:
        blocks: The centre of each slice's lines as a block, after any compression.
        blips: The CAIPI phase between the slices.
        compression: (virtual coil, coil), or None if the coils are kept as they are.
        prewhitening: That of the noise after compression.
        independent_channels: Their number before compression, without dead or duplicated ones.
        planes: The size of the readout that the kernel is chosen for.
        warnings: What is doubtful about the channels.
        snr_profile: The SNR across k-space that `regularization=auto` follows, once it is known.
    """

    blocks: tuple[AcsBlock, ...]
    blips: Blips
    compression: Complexes | None
    prewhitening: Prewhitening
    independent_channels: int
    planes: int
    warnings: tuple[Diagnostic, ...]
    snr_profile: SnrProfile | None = None

    @property
    def is_multiband(self) -> bool:
        """Whether the lines to be filled hold several slices at once."""
        return len(self.blocks) > 1

    def compressed(self, covariance: Complexes) -> Complexes:
        """Return a (coil, coil) covariance on the virtual coils."""
        return _compressed(covariance, self.compression)

    def layout(self, sampling: Sampling, kernel: tuple[int, int, int] | None) -> KernelLayout:
        """Choose the sources of each missing line. This is quick, and refuses a hopeless mask."""
        acs_mask, channels = self.blocks[0].mask, self.prewhitening.channels
        return find_layout(sampling, acs_mask, self.planes, channels, kernel, self.is_multiband)

    def measure_snr_profile(self, lines: Lines, sampling: Sampling, noise: Noise) -> SnrProfile:
        """Measure the SNR of the ACS, and of a volume's compressed lines."""
        level = self.compressed(noise.covariance).diagonal().real.mean()
        acs = self.blocks[0]
        if self.is_multiband:
            acs = AcsBlock(acs.mask, np.concatenate([block.data for block in self.blocks]))
        return SnrProfile.measure(lines, sampling, acs, self.prewhitening, level)

    def weights(self, sampling: Sampling, settings: Settings) -> Weights:
        """Return the weights for a mask. The group's slices share them in all repetitions."""
        lines = np.packbits([sampling.mask, sampling.support]).tobytes()
        key = "weights", lines, settings.kernel, settings.regularization
        return STORE.get(self, key, lambda: self._solve(sampling, settings), lambda w: w.nbytes)

    def _solve(self, sampling: Sampling, settings: Settings) -> Weights:
        layout, channels = self.layout(sampling, settings.kernel), self.prewhitening.channels
        if settings.regularization is None and layout.neighbourhoods:
            assert self.snr_profile
            unknowns = layout.unknowns(channels)
            regularization = self.snr_profile.for_mask(sampling, unknowns, self.is_multiband)
        else:
            regularization = Regularization((settings.regularization or 0,))
        links, warnings = fit_links(
            layout, self.blocks, self.blips.slope, self.prewhitening, regularization
        )
        if layout.covered(sampling).acceleration * len(self.blocks) > channels:
            text = f"the acceleration exceeds the {channels} channels; expect aliasing"
            warnings += (warning("acceleration-exceeds-channels", text),)
        typical = regularization.typical(lines_to_write(sampling, self.is_multiband))
        return Weights(links, layout, regularization, typical, layout.warnings + warnings)


def _compressed(covariance: Complexes, compression: Complexes | None) -> Complexes:
    return covariance if compression is None else compression @ covariance @ compression.conj().T


def _prepare(acs: Acs, covariance: Complexes, virtual_coils: int | None) -> PreparedAcs:
    blocks, coils = AcsBlock.in_one_box(acs.references), len(covariance)
    if not all(np.isfinite(block.peak) for block in blocks):
        raise ExactGrappaError(
            "the k-space samples are so large that their FFT overflows single precision; if the "
            "scan is not damaged, scale its samples and its noise down alike"
        )
    prewhitening = Prewhitening.of(covariance)
    independent, compression, warnings = prewhitening.channels, None, []
    if virtual_coils and virtual_coils > coils:
        text = f"virtual_coils is {virtual_coils}, but there are {coils} coils; all are kept"
        warnings.append(warning("virtual-coils-too-many", text))
    if independent < coils:
        lost = coils - independent
        text = f"{lost} of {coils} channels are dead or duplicate others, and are left out"
        warnings.append(warning("channels-left-out", text))
    if virtual_coils and virtual_coils < coils:
        samples = np.concatenate([block.data for block in blocks])
        compression = compression_matrix(samples, prewhitening, virtual_coils)
        blocks = [AcsBlock.from_lines(block.lines().mixed(compression)) for block in blocks]
        prewhitening = Prewhitening.of(_compressed(covariance, compression))
    planes = acs.references[0].planes
    return PreparedAcs(
        tuple(blocks), acs.blips, compression, prewhitening, independent, planes, tuple(warnings)
    )


def prepared_acs(acs: Acs, noise: Noise, virtual_coils: int | None) -> PreparedAcs:
    """Cut the ACS of a group to its centre, and fix the prewhitening and any coil compression."""
    first, *others = acs.references
    key = "prepared", tuple(others), acs.blips, noise, virtual_coils
    return STORE.get(first, key, lambda: _prepare(acs, noise.covariance, virtual_coils))
