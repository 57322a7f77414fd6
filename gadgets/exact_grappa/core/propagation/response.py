"""The response: the exact share of a point's signal that the reconstruction keeps.

Regularization buys a low g with signal. The filled lines shrink, so the image blurs and folds. The
same weights give that price exactly. An acquired line c reaches the line c + d through a coil
matrix F_c(d), which includes the weight w of that line. For a point object at r, whose sensitivity
s is the one that the combination m assumes,

    s(r) = G conj(m) / (m^T G conj(m))
    T(r) = sum_c sum_d F_c(d) exp(2 pi i d.r) / (the sum of w over the support)
    p(r) = |m^T T(r) s(r)|

p is the peak of the point spread function, over that of the fully sampled scan. It is 1 when
nothing is lost. T is a Fourier series like the noise's S in `lags`, of half the order.
"""

import numpy as np
from numpy.typing import DTypeLike

from exact_grappa.core.arrays import (
    Complexes,
    Reals,
    centred,
    real_wave_coefficients,
    safe_divide,
    unit_phase,
)
from exact_grappa.core.coils.slab import Slab
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.entries import KEPT_LINE, Entries, entries_of
from exact_grappa.core.propagation.lags import Lags


def has_response(model: Model) -> bool:
    """Say whether the response can be known. That of a simultaneous slice needs its blips."""
    return model.links.slices == 1 or model.blip_phase is not None


def _entry_shares(model: Model, entries: Entries, line_weights: Reals | None) -> Complexes:
    """Return the share of a point's signal that passes through each entry, (entry,)."""
    weights = model.sampling.support * (1.0 if line_weights is None else line_weights)
    targets = np.vstack([model.links.target, entries.kept_lines])
    shares = weights[tuple(targets.T)].astype(complex) / (weights.sum() or 1)
    if model.blip_phase is not None:
        sources = np.vstack([model.links.source, entries.kept_lines])
        shares *= np.exp(1j * model.blip_phase[tuple(sources.T)])
    real, imaginary = (np.bincount(entries.of_link, part) for part in (shares.real, shares.imag))
    return real + 1j * imaginary


def _transfer_series(model: Model, entries: Entries, line_weights: Reals | None) -> Lags:
    """Return the series of T, for the given (z, y) weights of the filled lines."""
    coils, taps = model.coils, model.links.taps
    shares = _entry_shares(model, entries, line_weights)
    lags_z, lags_y = (np.unique(along_axis) for along_axis in entries.offsets.T)
    matrices = np.zeros((taps, len(lags_y), len(lags_z), coils, coils), complex)
    for (z, y), span in zip(entries.offsets, entries.spans, strict=True):
        kernels, is_kept = entries.kernels[span], entries.kernels[span] == KEPT_LINE
        by_tap = np.tensordot(shares[span][~is_kept], model.links.weights[kernels[~is_kept]], 1)
        by_tap[taps // 2] += shares[span][is_kept].sum() * np.eye(coils)
        # A tap t reads kx + t, so its lag along x is -t.
        matrices[:, lags_y.searchsorted(y), lags_z.searchsorted(z)] = by_tap[::-1]
    return Lags(centred(taps), lags_y, lags_z, matrices, level=1)


class PointResponse:
    """Evaluates the response of a model, for any vectors m. Threads may share one.

    Args:
        model: A model for which `has_response` holds.
        dtype: The precision of the work, complex64 or complex128.
    """

    def __init__(self, model: Model, dtype: DTypeLike) -> None:
        self._model = model
        # The sum of squares weighs the coils as if their noise were equal and independent.
        metric = np.eye(model.coils)
        if model.combination.linear:
            metric = model.covariance / model.covariance.diagonal().real.mean()
        self._metric: Complexes = metric.astype(dtype)[None, None, :, None]
        entries = entries_of(model)
        weights = [model.line_weights]
        if model.homodyne:
            weights.append(model.phase_weights)
        series = [_transfer_series(model, entries, each).oriented(model.grid) for each in weights]
        self._lags = series[0]
        self._matrices = [
            real_wave_coefficients((each.matrices @ metric).swapaxes(2, 3)).astype(dtype, order="C")
            for each in series
        ]

    def at(self, slab: Slab, planes: slice) -> Reals:
        """Return the (x, y, z) response for the vectors m of `slab`, which lies at the x `planes`.

        It is 0 where m is 0.
        """
        model, whole_signal = self._model, self.whole_signal(slab)
        if model.is_plain_transform:
            return safe_divide(whole_signal, whole_signal)

        peak, *low_resolution = (self._peak(each, slab, planes) for each in self._matrices)
        kept_signal: Reals
        if model.homodyne:
            kept_signal = (peak * unit_phase(low_resolution[0]).conj()).real
        elif model.combination.linear:
            kept_signal = np.abs(peak)
        else:  # The sum of squares follows the real part of its tangent.
            kept_signal = peak.real
        return safe_divide(kept_signal, whole_signal)

    def whole_signal(self, slab: Slab) -> Reals:
        """Return m^T G conj(m) over the coils' mean variance, (x, y, z). It normalizes s."""
        nodes = slab.nodes.astype(self._metric.dtype, copy=False)
        rows = nodes.reshape(len(nodes), -1, nodes.shape[-1])
        metric = slab.in_channels(self._metric)[:, 0, :, 0]
        return slab.form((rows @ metric).reshape(nodes.shape))

    def _peak(self, matrices: Complexes, slab: Slab, planes: slice) -> Complexes:
        """Return m^T T G conj(m), (x, y, z)."""
        weighted = self._lags.times_nodes(matrices, slab, planes)
        inner_lags = tuple(self._lags.z.tolist())
        real = slab.lag_form(weighted, inner_lags)
        weighted *= -1j
        return real + 1j * slab.lag_form(weighted, inner_lags)
