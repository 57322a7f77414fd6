"""The public function `fit`, from k-space in NumPy arrays to a model.

It turns its arguments into the values that a scan's volume would bring, and calls the same fit as
the gadget `calibrate`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.acquired import sampled_kspace
from exact_grappa.api.arrangement import arranged
from exact_grappa.api.array_axes import ArrayAxes, is_mask
from exact_grappa.api.given_acs import embedded_acs, separate_acs
from exact_grappa.api.given_noise import GivenNoise
from exact_grappa.api.keywords import settings_of
from exact_grappa.api.references import checked_member, for_blipped_lines, multiband_acs
from exact_grappa.api.wording import python_wording
from exact_grappa.calibration.fit.fit import fit as fit_volume
from exact_grappa.calibration.undersample import thinned
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import Settings
from exact_grappa.common.threads import working
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.model import Model


def _given_combination(
    values: ArrayLike | None, shape: tuple[int, ...], axes: ArrayAxes, settings: Settings
) -> VoxelCombination | None:
    """Check the argument `combination` against k-space of a (coil, z, y, x) shape."""
    if values is None:
        return None
    if settings.virtual_coils or settings.combine == "sos":
        raise UsageError("combination cannot be given with virtual_coils or combine=sos")
    vectors, whole = np.asarray(values, np.complex64), axes.shape_for_caller(shape)
    if vectors.shape not in (whole, shape[:1]) or not np.isfinite(vectors).all():
        raise ExactGrappaError(f"combination must be finite, of shape {whole} or {shape[:1]}")
    if vectors.ndim == 1:
        return VoxelCombination(np.broadcast_to(vectors, shape[::-1]).T)
    return VoxelCombination(axes.to_core(vectors))


def fit(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    coil_axis: int = 0,
    noise: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    noise_samples: int | None = None,
    noise_profile: ArrayLike | None = None,
    noise_correlation: ArrayLike | Correlation | None = None,
    pseudo_covariance: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    references: Sequence[ArrayLike] | None = None,
    member: int | None = None,
    fov_shift: float | str | None = None,
    combination: ArrayLike | None = None,
    support: str | ArrayLike = "auto",
    kernel: str | Sequence[int] | None = None,
    regularization: float | str | None = None,
    virtual_coils: int | None = None,
    combine: str | None = None,
    filter: str | None = None,
    partial_fourier: str | None = None,
    undersample: str | int | Sequence[int] | None = None,
    acs: str | int | Sequence[int] | None = None,
    threads: int | None = None,
) -> Model:
    """Fit the GRAPPA weights and the coil combination.

    The model remembers the layout of `kspace`. The functions that take it expect that layout, and
    give their results in it.

    Args:
        kspace: (coil, y, x) or (coil, z, y, x), with the centre at size // 2. The readout x is
            fully sampled, and is the last axis but for the coils. Three axes that are undersampled
            along both are a ky-kz plane, (coil, z, y).
        mask: True where acquired: (y,), (z, y), or of the shape of the image or of `kspace`. Other
            lines are ignored. If absent, lines of zeros are not acquired, and margins of them, as
            of partial Fourier, are not filled.
        coil_axis: Where the coils are, in `kspace` and in the other arrays.
        noise: Raw noise samples, (coil, sample) or (coil, line, sample), with the scale and the
            dwell time of `kspace`.
        covariance: (coil, coil), E[n n^H] of one sample, in place of `noise`. Without either, the
            noise is estimated from the data, with a warning.
        noise_samples: How many samples of each coil `covariance` comes from. With it, the maps are
            corrected for the bias of few samples, as they are with `noise`.
        noise_profile: (x,), the factor on `covariance` in each x plane of the image, where the
            receiver's filter is not flat.
        noise_correlation: (x, x), the correlation of a line's noise between the x planes, where
            it was regridded or filtered; or what `read_scan` gives. `voxel_correlation`,
            `region_noise` and the maps of a `filter` depend on it.
        pseudo_covariance: (coil, coil), E[n n^T]. If absent, it is zero.
        calibration: The ACS: a mask of lines in `kspace`, or a separate block in the layout
            of `kspace`. If absent, the fully sampled centre. If `undersample` drops lines of the
            mask, the lines of `acs` take its place.
        references: For a 2D simultaneous multi-slice scan, in place of `calibration`: a
            single-band block for each slice that `kspace` holds, in the layout of `kspace`.
        member: The index of the reference whose slice the model reconstructs.
        fov_shift: Their CAIPI shift, such as `1 / 3`. If absent, what the data show.
        combination: (coil,), or of the shape of `kspace`, to use in place of Walsh's.
        support: `"auto"`, `"rectangle"`, `"ellipse"`, or a mask of the lines to cover.
        kernel: Odd sizes with the readout first: `(5, 5)` in 2D, `(3, 5, 5)` or `"3x5x5"` in 3D.
            They count all lines, acquired or not. If absent, it is chosen for the mask.
        regularization: A relative Tikhonov weight. If absent, it follows the SNR.
        virtual_coils: Compress to this many channels first.
        combine: `"walsh"` or `"sos"`.
        filter: `"hann"`, or `"tukey:0.3"` to taper that fraction, along every axis of `kspace`.
        partial_fourier: `"zero"`, or `"homodyne"` for a `support` that is partial along y or z.
        undersample: A pattern such as `"2x2"`, whose lines alone are kept of a full `kspace`.
        acs: The central (y, z) lines that `undersample` keeps; 24 x 24 if absent.
        threads: The most cores to use.

    Returns:
        The model, for `apply`, `fill` and `noise_maps`.

    Raises:
        ExactGrappaError: An argument is invalid, or the lines cannot be filled.
    """
    with python_wording() as warnings:
        given = arranged(kspace, mask, coil_axis, warnings.append)
        axes, shape = given.layout, given.samples.shape
        keywords = {
            "kernel": kernel,
            "regularization": regularization,
            "virtual_coils": virtual_coils,
            "combine": combine,
            "filter": filter,
            "partial_fourier": partial_fourier,
            "undersample": undersample,
            "acs": acs,
            "threads": threads,
            "fov_shift": fov_shift,
            "support": support if isinstance(support, str) else "rectangle",
        }
        settings = settings_of(keywords, shape[1:])
        own_combination = _given_combination(combination, shape, axes, settings)
        given_noise = GivenNoise(
            noise, covariance, noise_samples, noise_profile, noise_correlation, pseudo_covariance
        )
        given_noise.check_usage(settings)
        if acs is not None and not settings.undersample:
            raise UsageError("acs is for undersample; calibration data goes in calibration=")
        if references is None and (member is not None or fov_shift is not None):
            raise UsageError("member and fov_shift are for references")
        if references is not None and (calibration is not None or settings.undersample):
            raise UsageError("references cannot be given with calibration or undersample")
        member = 0 if references is None else checked_member(references, member)

        covered = None if mask is None else np.ones_like(given.mask)
        if not isinstance(support, str):
            covered = given.lines_marked_by(support, "support")
        with working(settings.threads):
            acquired = sampled_kspace(
                given.samples, given.mask, given.present, covered, settings.support
            )
            volume, acs_mask = acquired, None
            if settings.undersample:
                volume, acs_mask = thinned(acquired, settings, warnings.append)

            holds_acs = references is None and (calibration is None or is_mask(calibration))
            if references is not None:
                chosen_acs = multiband_acs(
                    references, member, volume, axes, settings.fov_shift, warnings.append
                )
            elif calibration is not None and not holds_acs:
                chosen_acs = separate_acs(calibration, volume.lines, axes)
            else:
                if calibration is not None:
                    marked = given.lines_marked_by(calibration, "calibration")
                    dropped = acquired.sampling.mask & ~volume.sampling.mask
                    if not (marked & dropped).any():
                        acs_mask = marked
                chosen_acs = embedded_acs(volume, acs_mask)

            chosen_noise, pseudo = given_noise.chosen(acquired, axes, warnings.append)
            fitted = fit_volume(
                volume,
                chosen_acs,
                chosen_noise,
                settings,
                holds_acs=holds_acs,
                combination=own_combination,
            )
            warnings += fitted.warnings

    model = fitted.model
    if references is not None:
        model = for_blipped_lines(model, chosen_acs.blips, member)
    if pseudo is not None and model.compression is not None:
        pseudo = model.compression @ pseudo @ model.compression.T
    return replace(
        model, pseudo_covariance=pseudo, flat=bool(axes.absent), coil_axis=axes.coil_axis
    )
