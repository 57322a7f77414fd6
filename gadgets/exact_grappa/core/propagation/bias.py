"""The bias of maps whose covariance was measured on few samples.

Compression, the regularized weights and Walsh's combination favour the directions whose noise the
samples happened to understate, as any adaptive filter does (Reed, Mallett and Brennan, IEEE Trans
AES 10:853). With n samples of L channels, a filter that keeps K of them has (n / (n - L + K))^2
times the variance that it states, on average.

The weights know the covariance only through their Tikhonov term, so they keep the share of the
channels that the ACS determines. The combination keeps one direction. As in SENSE, the filled lines
take R directions from it, since those that alias are cancelled whatever their noise. So does
each slice that is excited at the same time, and then no line is kept from the weights.
"""

from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import Reals
from exact_grappa.core.covariance.noise import AMPLE_SAMPLES
from exact_grappa.core.grappa.model import Model


def _optimism(model: Model, kept: float) -> float:
    if model.prescan_size is None:
        return 1
    samples, channels = model.prescan_size
    if samples >= AMPLE_SAMPLES * channels:
        return 1
    return (samples / (samples - channels + min(kept, channels))) ** 2


def _kept_share(model: Model) -> float:
    """Return the share of var_full that lies in the lines which are kept as they were acquired."""
    if model.links.slices > 1:
        return 0
    if model.line_weights is None:
        return 1 / model.acceleration
    power = model.line_power
    return float(power[model.sampling.mask].sum() / power.sum())


def plane_factors(model: Model) -> Reals:
    """Return the true over the stated covariance in each plane, (x,), after compression."""
    return model.plane_variance * _optimism(model, model.coils)


def corrected(model: Model, variance: Reals, unaccelerated: Reals) -> tuple[Reals, Reals]:
    """Add what the weights and the combination hide to var and var_full R_eff."""
    if model.prescan_size is None or not is_corrected(model):
        return variance, unaccelerated
    channels, acceleration = min(model.coils, model.prescan_size[1]), model.acceleration
    by_weights = max(1, model.links.determined * channels)
    adaptive = model.combination.adaptive
    aliases = acceleration * model.links.slices
    by_combination = (min(aliases, channels), 1) if adaptive else (channels, channels)
    weights, combination, full = (
        _optimism(model, kept) / _optimism(model, channels) - 1
        for kept in (by_weights, *by_combination)
    )
    kept_lines = unaccelerated * (_kept_share(model) / acceleration)
    filled = np.maximum(0, variance - kept_lines)
    hidden = weights * filled + combination * unaccelerated / acceleration
    return variance + hidden, unaccelerated + full * unaccelerated


def is_corrected(model: Model) -> bool:
    """Say whether the model's maps may differ from those of `as_known`."""
    return _optimism(model, 1) > 1


def as_known(model: Model) -> Model:
    """Return the model with its covariance taken as the truth, as pseudo-replicas take it."""
    return replace(model, prescan_size=None)
