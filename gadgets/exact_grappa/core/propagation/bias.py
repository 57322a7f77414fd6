"""Correct the maps of a model whose noise covariance was measured on few samples.

Compression, the regularized weights and Walsh's combination favour the directions whose noise the
samples happened to understate, as any adaptive filter does (Reed, Mallett and Brennan, IEEE Trans
AES 10:853). With n samples of L channels, a filter that keeps K of them has (n / (n - L + K))^2
times the variance that it states, on average. Each step of the reconstruction has its own K:

- Compression keeps the virtual coils.
- The weights know the covariance only through their Tikhonov term, so they keep the share of the
  channels that the ACS determines. This affects only the lines that they write.
- The combination keeps one direction in a fully sampled scan. In an accelerated one it keeps R, as
  in SENSE, since the directions that alias are cancelled whatever their noise. Simultaneous slices
  multiply R by their number.
"""

from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import Reals
from exact_grappa.core.covariance.noise import AMPLE_SAMPLES
from exact_grappa.core.grappa.model import Model


def _true_over_stated(model: Model, kept_channels: float) -> float:
    """Return (n / (n - L + K))^2, or 1 if the covariance is known well enough."""
    if model.prescan_size is None:
        return 1
    samples, channels = model.prescan_size
    if samples >= AMPLE_SAMPLES * channels:
        return 1
    return (samples / (samples - channels + min(kept_channels, channels))) ** 2


def _kept_line_share(model: Model) -> float:
    """Return the share of a full scan's variance that lies in the lines which no link rewrites."""
    if model.links.slices > 1:
        return 0
    if model.line_weights is None:
        return 1 / model.acceleration
    power = model.line_power
    return float(power[model.sampling.mask].sum() / power.sum())


def plane_factors(model: Model) -> Reals:
    """Return the factor on the model's covariance in each x plane, (x,).

    It is the model's `plane_variance`, corrected for the bias that compression causes.
    """
    return model.plane_variance * _true_over_stated(model, model.coils)


def corrected_variances(model: Model, variance: Reals, unaccelerated: Reals) -> tuple[Reals, Reals]:
    """Return both variances, corrected for the bias that the weights and the combination cause.

    Args:
        model: The model that the variances belong to.
        variance: The image's variance in some voxels.
        unaccelerated: The variance of a fully sampled scan in those voxels, times R_eff.
    """
    if model.prescan_size is None or not is_corrected(model):
        return variance, unaccelerated
    _, prescan_channels = model.prescan_size
    channels, acceleration = min(model.coils, prescan_channels), model.acceleration

    def excess(kept_channels: float) -> float:
        """Return the relative bias beyond that of compression, which `plane_factors` has."""
        return _true_over_stated(model, kept_channels) / _true_over_stated(model, channels) - 1

    of_weights = excess(max(1, model.links.determined * channels))
    of_combination = of_full_combination = 0.0
    if model.combination.adaptive:
        of_combination = excess(min(acceleration * model.links.slices, channels))
        of_full_combination = excess(1)

    from_kept_lines = unaccelerated * (_kept_line_share(model) / acceleration)
    from_filled_lines = np.maximum(0, variance - from_kept_lines)
    hidden = of_weights * from_filled_lines + of_combination * unaccelerated / acceleration
    return variance + hidden, unaccelerated + of_full_combination * unaccelerated


def is_corrected(model: Model) -> bool:
    """Say whether the prescan is so short that its correction may change the maps."""
    return _true_over_stated(model, 1) > 1


def without_prescan_correction(model: Model) -> Model:
    """Return the model with its covariance taken as the truth, as pseudo-replicas take it."""
    return replace(model, prescan_size=None)
