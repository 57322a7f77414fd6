"""`fit`: from k-space in NumPy arrays to a model, by the same core as the gadgets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.acquired import (
    echo_frequencies,
    finite_lines,
    lines_with,
    nonzero_samples,
    readout_shares,
    within_margins,
)
from exact_grappa.api.arrangement import arranged
from exact_grappa.api.array_axes import ArrayAxes, is_mask, numbers
from exact_grappa.api.given_noise import estimated_noise, measured_noise, stated_noise
from exact_grappa.api.keywords import settings_of
from exact_grappa.api.references import checked_member, confirmed_group, for_blipped_lines
from exact_grappa.api.wording import python_wording
from exact_grappa.calibration.calibration import Calibration
from exact_grappa.calibration.solver import Solver
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.threads import working
from exact_grappa.core.arrays import Bools
from exact_grappa.core.coils.combination import VoxelCombination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.given import checked_correlation, checked_pseudo_covariance
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.weighting import weighted
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.patterns import undersampled_sampling
from exact_grappa.core.kspace.sampling import Sampling, find_centre, find_support
from exact_grappa.core.multiband.slice_group import SliceGroup

_OWN_WORDING = {"set noise_source=mad": "leave out noise"}


def _block(values: ArrayLike, lines: Lines, layout: ArrayAxes, name: str) -> Lines:
    """Return a separate ACS, padded to the readout of `lines`. Zeros calibrate nothing."""
    block = layout.kspace(values, name)
    if len(block) != lines.coils or block.shape[3] > lines.planes:
        raise ExactGrappaError(
            f"{name} has shape {np.shape(values)}; as {layout}, it needs {lines.coils} coils "
            f"and at most {lines.planes} readout samples"
        )
    if not (mask := lines_with(nonzero_samples(block))).any():
        raise ExactGrappaError(f"{name} holds only zeros")
    before = lines.planes // 2 - block.shape[3] // 2
    block = np.pad(block, [(0, 0)] * 3 + [(before, lines.planes - block.shape[3] - before)])
    return finite_lines(block, mask, name)


def _embedded(marked: Bools | None, sampling: Sampling) -> Bools:
    """Return the (z, y) ACS among the acquired lines."""
    if marked is None:
        if not (marked := find_centre(sampling.mask, sampling.support)).any():
            raise ExactGrappaError(
                "there is no calibration data: the centre of k-space is not fully sampled; "
                "pass calibration"
            )
    elif (marked & ~sampling.mask).any():
        raise ExactGrappaError("calibration marks lines that mask does not")
    return marked


def _combination(values: ArrayLike, shape: tuple[int, ...], layout: ArrayAxes) -> VoxelCombination:
    vectors = np.asarray(values, np.complex64)
    whole = layout.outward(np.broadcast_to(0, shape)).shape
    if vectors.shape not in (whole, shape[:1]) or not np.isfinite(vectors).all():
        raise ExactGrappaError(f"combination must be finite, of shape {whole} or {shape[:1]}")
    return VoxelCombination(
        np.broadcast_to(vectors, shape[::-1]).T if vectors.ndim == 1 else layout.inward(vectors)
    )


def _correlation(values: ArrayLike | Correlation, shape: tuple[int, ...]) -> Correlation:
    name = "noise_correlation"
    given = values if isinstance(values, Correlation) else Correlation(numbers(values, name))
    return checked_correlation(given, shape[1:], name)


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
            of `kspace`. If absent, the fully sampled centre.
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
    with python_wording(_OWN_WORDING) as notes:
        layout, samples, acquired, present = arranged(kspace, mask, coil_axis, notes.append)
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
        settings = settings_of(keywords, samples.shape[1:])
        if combination is not None and (settings.virtual_coils or settings.combine == "sos"):
            raise UsageError("combination cannot be given with virtual_coils or combine=sos")
        if noise is not None and covariance is not None:
            raise UsageError("pass noise or covariance, but not both")
        if covariance is None and (noise_samples is not None or noise_profile is not None):
            raise UsageError(
                "noise_samples and noise_profile describe covariance; raw samples go in noise="
            )
        if pseudo_covariance is not None and settings.partial_fourier == "homodyne":
            raise UsageError("homodyne's maps are for circular noise; leave out pseudo_covariance")
        if acs is not None and not settings.undersample:
            raise UsageError("acs is for undersample; calibration data goes in calibration=")
        if references is None and (member is not None or fov_shift is not None):
            raise UsageError("member and fov_shift are for references")
        if references is not None and (calibration is not None or settings.undersample):
            raise UsageError("references cannot be given with calibration or undersample")
        member = 0 if references is None else checked_member(references, member)

        def lines_of(values: ArrayLike, name: str) -> Bools:
            return lines_with(layout.mask(values, samples.shape, name))

        if not isinstance(support, str):
            covered = lines_of(support, "support")
        else:
            covered = within_margins(acquired) if mask is None else np.ones_like(acquired)
        shares, band = readout_shares(present, acquired)
        sampling = Sampling(acquired, find_support(acquired, covered, settings.support), shares)

        with working(settings.threads):
            lines = finite_lines(samples, acquired)
            data, centre = (lines, sampling, band), None
            if settings.undersample:
                sampling, centre, remarks = undersampled_sampling(sampling, settings)
                lines = lines.within(sampling.mask)
                notes += remarks
            if references is not None:
                blocks = [_block(each, lines, layout, "a reference") for each in references]
                group = confirmed_group(blocks, lines, acquired, settings.fov_shift, notes.append)
                holds_acs = False
            elif calibration is not None and not is_mask(calibration):
                group = SliceGroup((_block(calibration, lines, layout, "calibration"),))
                holds_acs = False
            else:
                centre = centre if calibration is None else lines_of(calibration, "calibration")
                group, holds_acs = SliceGroup((lines.within(_embedded(centre, sampling)),)), True

            if covariance is not None:
                found = stated_noise(covariance, noise_samples, noise_profile, lines)
            elif noise is not None:
                found = measured_noise(noise, data, layout, notes.append)
            else:
                found = estimated_noise(data, notes.append)
            if noise_correlation is not None:
                found = replace(found, correlation=_correlation(noise_correlation, samples.shape))
            pseudo = checked_pseudo_covariance(pseudo_covariance, found.covariance)
            if pseudo is not None and (shares[acquired].min() < 1 or found.correlation):
                notes.append(
                    warning(
                        "pseudo-covariance-inexact",
                        f"the readout is {'correlated' if found.correlation else 'partial'}, so what "
                        "follows from pseudo_covariance is not exact",
                    )
                )

            grid = Grid.plain(*samples.shape[1:])
            fitted = Calibration(
                Solver(group, found.covariance, grid, settings, notes.append), member
            )
            if combination is not None:
                fitted.combination = _combination(combination, samples.shape, layout)
            lines = group.blips.applied(lines.mixed(fitted.compression), -member)
            model = fitted.model(sampling, found, lines, holds_acs)
            if settings.weights_lines:
                echoes = echo_frequencies(present, sampling.mask)
                model = weighted(model, settings, echoes, 1, notes.append)
    if references is not None:
        model = replace(model, links=for_blipped_lines(model.links, group.blips, member))
    if pseudo is not None and model.compression is not None:
        pseudo = model.compression @ pseudo @ model.compression.T
    return replace(
        model, pseudo_covariance=pseudo, flat=bool(layout.absent), coil_axis=layout.coil_axis
    )
