"""The calibration of one slice: all that its first volume fixes for its later ones.

Later volumes with the same ACS get the same channels, regularization and coil combination, whatever
their own samples. Their images are thus linear in their samples, as the exact maps assume.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.fit.prepared_acs import Acs, PreparedAcs, Weights, prepared_acs
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.settings import Settings
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.coils.interpolation import MOST_NODES
from exact_grappa.core.coils.sum_of_squares import SumOfSquares
from exact_grappa.core.coils.walsh import fit_walsh
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.signal_loss import signal_loss_warnings
from exact_grappa.core.kspace.acs import AcsBlock, echo_line
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling, central_lines, neighbours_in

_LEAST_REACH = 4.7
"""With fewer lines on one side of the echo, an ACS resolves the coils too poorly for Walsh."""
_AMPLE_ACS = 12
"""Lines a side. A thinner ACS leaves aliasing, which would pass for a loss of signal."""


@dataclass(frozen=True, eq=False)
class SliceCalibration:
    """What a slice's first volume with an ACS fixes for all its volumes with that ACS.

    Attributes:
        acs: The calibration lines as they were given.
        prepared: The same lines as the fit takes them.
        grid: The voxels of the image.
        combination: The coil combination.
        phase_coil: (coil,): the mixture of the physical coils whose phase the image takes. The
            slice's next calibration keeps it, so that the phases of echoes can be compared.
        warnings: What is doubtful about the combination.
    """

    acs: Acs
    prepared: PreparedAcs
    grid: Grid
    combination: Combination
    phase_coil: Complexes | None
    warnings: tuple[Diagnostic, ...] = ()

    @property
    def block(self) -> AcsBlock:
        """The slice's own calibration lines, after any compression."""
        return self.prepared.blocks[self.acs.member]

    def model(self, weights: Weights, sampling: Sampling, noise: Noise) -> Model:
        """Return the model of a volume, before any filter or homodyne."""
        channels = self.prepared.independent_channels
        return Model(
            self.grid,
            sampling,
            weights.links[self.acs.member],
            self.prepared.compressed(noise.covariance),
            self.combination,
            compression=self.prepared.compression,
            kernel_size=weights.layout.kernel_size,
            profile=noise.profile,
            correlation=noise.correlation,
            prescan_size=(noise.samples, channels) if noise.samples else None,
        )


def compressed_lines(kspace: SampledKspace, compression: Complexes | None) -> Lines:
    """Return the lines of a volume on the virtual coils. The fit and the image share them."""
    if compression is None:
        return kspace.lines
    key = "compressed", compression.tobytes()
    return STORE.get(kspace, key, lambda: kspace.lines.mixed(compression))


def slice_lines(kspace: SampledKspace, acs: Acs, compression: Complexes | None) -> Lines:
    """Return the lines that a slice's weights act on: compressed, and without its CAIPI blips."""
    lines = compressed_lines(kspace, compression)
    if acs.blips.shift == 0:
        return lines
    return acs.blips.on(kspace.sampling.mask).removed(lines, acs.member)


def _acs_with_snr_profile(
    kspace: SampledKspace, acs: Acs, noise: Noise, settings: Settings
) -> PreparedAcs:
    """Prepare the ACS of a group, and fix `regularization=auto` by this volume's SNR."""

    def measure() -> PreparedAcs:
        prepared = prepared_acs(acs, noise, settings.virtual_coils)
        prepared.layout(kspace.sampling, settings.kernel)  # Refuse a hopeless mask first.
        if settings.regularization is not None:
            return prepared
        lines = compressed_lines(kspace, prepared.compression)
        shares = prepared.measure_snr_profile(lines, kspace.sampling, noise)
        return replace(prepared, snr_profile=shares)

    return STORE.get(kspace, ("group", acs.references, acs.blips, noise, settings), measure)


def _block_for_walsh(
    block: AcsBlock, lines: Lines, kspace: SampledKspace, links: Links
) -> AcsBlock:
    """Return an embedded ACS as it is, or widened by GRAPPA if it is too small for the coils."""
    shape = np.array(kspace.sampling.mask.shape)
    reach = np.minimum(block.echo + 0.5, block.mask.shape - block.echo - 0.5)
    if (reach >= np.minimum(_LEAST_REACH, shape // 4 - 1)).all():
        return block
    around_echo = (
        np.argwhere(central_lines(tuple(shape), MOST_NODES)) + echo_line(lines) - shape // 2
    )
    in_support = neighbours_in(kspace.sampling.support, np.zeros((1, 2), int), around_echo)[0]
    filled = filler_for(kspace.grid, links).filled_lines(lines, around_echo[in_support])
    return AcsBlock.from_lines(filled)


def _walsh(
    block: AcsBlock, grid: Grid, prepared: PreparedAcs, phase_coil: Complexes | None
) -> tuple[Combination, Complexes]:
    """Return Walsh's combination and its phase coil, which is on the physical coils throughout."""
    matrix = prepared.compression
    if phase_coil is None:
        combination = fit_walsh(block, grid, prepared.prewhitening, None)
        virtual = combination.phase_coil
        return combination, virtual if matrix is None else matrix.conj().T @ virtual
    virtual = phase_coil if matrix is None else np.linalg.pinv(matrix).conj().T @ phase_coil
    return fit_walsh(block, grid, prepared.prewhitening, virtual), phase_coil


def _signal_loss_warnings(model: Model, lines: Lines, block: AcsBlock) -> tuple[Diagnostic, ...]:
    is_thin = (block.mask.shape < np.minimum(_AMPLE_ACS, model.sampling.mask.shape)).any()
    return () if is_thin else signal_loss_warnings(model, lines)


def calibrate_slice(
    kspace: SampledKspace,
    acs: Acs,
    noise: Noise,
    settings: Settings,
    *,
    holds_acs: bool,
    phase_coil: Complexes | None,
    combination: Combination | None,
) -> SliceCalibration:
    """Calibrate a slice on its first volume with this ACS. `fit` describes the arguments."""
    prepared = _acs_with_snr_profile(kspace, acs, noise, settings)
    if combination is None and settings.combine == "sos":
        combination = SumOfSquares()
    if combination is not None:
        return SliceCalibration(acs, prepared, kspace.grid, combination, phase_coil)

    weights = prepared.weights(kspace.sampling, settings)
    lines, block = slice_lines(kspace, acs, prepared.compression), prepared.blocks[acs.member]
    if holds_acs:
        block = _block_for_walsh(block, lines, kspace, weights.links[acs.member])
    combination, phase_coil = _walsh(block, kspace.grid, prepared, phase_coil)
    calibration = SliceCalibration(acs, prepared, kspace.grid, combination, phase_coil)
    model = calibration.model(weights, kspace.sampling, noise)
    return replace(calibration, warnings=_signal_loss_warnings(model, lines, calibration.block))
