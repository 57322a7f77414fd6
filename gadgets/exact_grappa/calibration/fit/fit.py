"""The one way into the fit. The gadget, the Python API, `plan` and `verify` all call `fit`.

It depends on nothing but its arguments. Its costly parts are kept in the store, so a repetition
with the same mask gets the same model again, and a fit that was made ahead of time is simply found.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.fit.prepared_acs import Acs, Weights, prepared_acs
from exact_grappa.calibration.fit.slice_calibration import (
    SliceCalibration,
    calibrate_slice,
    compressed_lines,
    slice_lines,
)
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.common.store import STORE
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.leakage import leakage
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.weighting import wanted_homodyne, with_kspace_weights
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.multiband.slice_group import Blips


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of a fit.

    Attributes:
        model: The weights, the combination and the noise. Volumes whose maps are the same get the
            same object, so that those maps are computed once.
        calibration: What the slice's next volume should be given as `earlier`.
        weights: How the GRAPPA weights were found.
        warnings: What is doubtful about the fit.
    """

    model: Model
    calibration: SliceCalibration
    weights: Weights
    warnings: tuple[Diagnostic, ...]

    def lines_for_model(self, kspace: SampledKspace) -> Lines:
        """Return the lines of a volume as the model takes them.

        They are compressed, freed of the slice's CAIPI blips, and filtered along the readout, as
        far as each of these applies.
        """
        lines = slice_lines(kspace, self.calibration.acs, self.model.compression)
        return self._filtered(lines, kspace)

    def samples(self, kspace: SampledKspace) -> Lines | CollapsedVolume:
        """Return the `lines_for_model`, or for multiband the collapsed lines with this one slice.

        Slices whose weights were fitted together get the very same collapsed lines.
        """
        acs = self.calibration.acs
        if not self.calibration.prepared.is_multiband:
            return self.lines_for_model(kspace)

        def shared_lines() -> tuple[Lines, Blips]:
            blips = acs.blips.on(kspace.sampling.mask)
            lines = blips.removed(compressed_lines(kspace, self.model.compression), member=0)
            return self._filtered(lines, kspace), replace(blips, common=())

        lines, blips = STORE.get(kspace, ("collapsed", self.weights), shared_lines)
        return CollapsedVolume(lines, blips, (self.model,), (acs.member,))

    def _filtered(self, lines: Lines, kspace: SampledKspace) -> Lines:
        phase = None
        if self.model.readout_weights is not None and kspace.added_phase:
            phase = kspace.added_phase.in_matrix(kspace.sampling.mask.shape)
        return self.model.filtered(lines, phase)


def fit(
    kspace: SampledKspace,
    acs: Acs,
    noise: Noise,
    settings: Settings,
    *,
    holds_acs: bool = False,
    earlier: SliceCalibration | None = None,
    combination: Combination | None = None,
) -> Fit:
    """Fit the GRAPPA weights and the coil combination of one volume.

    Args:
        kspace: The acquired lines of the volume, and their sampling.
        acs: The calibration lines.
        noise: The noise of the lines, on the physical coils.
        settings: The kernel, the regularization, the combination, and any filter.
        holds_acs: Whether the calibration lines are among the volume's own lines. If they are few,
            GRAPPA then fills in the lines around them before the combination is estimated.
        earlier: The calibration of the slice's previous volume. If that has this ACS, it is used
            again, and the samples of `kspace` are not looked at. If not, only its phase is kept.
        combination: A coil combination to use, in place of the one that the settings name.

    Raises:
        ExactGrappaError: The missing lines cannot be filled from this ACS.
    """
    calibration = earlier
    if calibration is None or calibration.acs != acs:
        phase_coil = earlier.phase_coil if earlier else None
        phase_key = None if phase_coil is None else phase_coil.tobytes()
        calibration = STORE.get(
            kspace,
            ("calibration", acs, noise, settings, holds_acs, phase_key, combination),
            lambda: calibrate_slice(
                kspace,
                acs,
                noise,
                settings,
                holds_acs=holds_acs,
                phase_coil=phase_coil,
                combination=combination,
            ),
        )
    model, weights, warnings = _stored_model(calibration, kspace, noise, settings)
    return Fit(model, calibration, weights, warnings)


def _stored_model(
    calibration: SliceCalibration, kspace: SampledKspace, noise: Noise, settings: Settings
) -> tuple[Model, Weights, tuple[Diagnostic, ...]]:
    sampling, grid = kspace.sampling, calibration.grid
    if sampling.mask.shape != (grid.z.lines, grid.y.lines):
        raise ExactGrappaError("a volume's matrix differs from that of its calibration")
    arrays = [sampling.mask, sampling.support, sampling.variance]
    if settings.filter:
        arrays += kspace.frequencies
    return STORE.get(
        calibration,
        ("model", noise, settings, *(array.tobytes() for array in arrays)),
        lambda: _model(calibration, kspace, noise, settings),
        nbytes=lambda found: found[0].links.weights.nbytes,
    )


def _model(
    calibration: SliceCalibration, kspace: SampledKspace, noise: Noise, settings: Settings
) -> tuple[Model, Weights, tuple[Diagnostic, ...]]:
    prepared = calibration.prepared
    weights = prepared.weights(kspace.sampling, settings)
    model = calibration.model(weights, weights.layout.covered(kspace.sampling), noise)
    if prepared.is_multiband:
        share = leakage(model, prepared.blocks, prepared.blips, calibration.acs.member)
        # `lines_for_model` removes the slice's blips, so its own signal has no phase left.
        model = replace(model, leakage=share, blip_phase=np.zeros(kspace.sampling.mask.shape))
    warnings = [*prepared.warnings, *weights.warnings, *calibration.warnings]
    if settings.has_line_weights:
        model = with_kspace_weights(
            model, settings, kspace.frequencies, kspace.padding, warnings.append
        )
    return model, weights, tuple(warnings)


def preview(
    kspace: SampledKspace, acs: Acs, noise: Noise, settings: Settings
) -> tuple[KernelLayout, list[Diagnostic]]:
    """Return the kernel that `fit` would use, and the warnings that are known without a fit.

    This is quick, and refuses what `fit` would refuse for its mask.
    """
    prepared = prepared_acs(acs, noise, settings.virtual_coils)
    layout = prepared.layout(kspace.sampling, settings.kernel)
    warnings = [*prepared.warnings, *layout.warnings]
    wanted_homodyne(kspace.sampling, kspace.grid, settings, warnings.append)
    return layout, warnings
