"""Find the phase between the interleaved shots of an EPI image from its own lines.

Averages that take turns on the lines of k-space are compared in the same way.

Navigators miss a phase that builds up later in the train, and several shots may share one set of
them. The lines themselves show it. Smooth coils and a bounded object make neighbouring samples of
k-space depend on each other, which is also what GRAPPA relies on, so the covariance of small
windows of samples has a low rank. A phase that alternates from line to line raises that rank. The
phase of each shot is chosen to minimize the log-determinant of the covariance, which maximizes the
likelihood of Gaussian windows.

A phase that rises by 2 pi / shots from each line to the next only shifts the image by that share of
the field of view. The rank cannot tell such solutions apart.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from exact_grappa.core.arrays import Complexes, Ints, Reals, outer_product_sum, safe_divide
from exact_grappa.core.kspace.centre_samples import (
    centre_samples,
    line_amplitudes,
    outwards_from_peak,
    show_an_object,
)
from exact_grappa.core.kspace.lines import Lines, line_codes

_WINDOW_LINES, _WINDOW_SAMPLES = 3, 3
"""The size of a window along y and along the readout: that of a small GRAPPA kernel."""
_MOST_WINDOWS = 48
"""The places in (z, y) that windows are taken from. The central ones have nearly all the signal."""
_VIRTUAL_COILS = 8
"""More channels are compressed to this many, which keeps the covariance small."""
_LEAST_WINDOWS_A_SHOT = 2
"""With fewer places than this for each shot, a phase cannot be told from the object's own."""
_RIDGE = 1e-4
"""Added to the covariance, relative to its mean eigenvalue, since noise-free data are singular."""
_LEAST_GAIN, _LEAST_GAIN_FOLDED = 50, 200
"""The rise in log-likelihood, for each unknown phase, that counts as real: where all lines are
acquired, and where only a lattice is. Windows overlap, so chance gives far more than 1/2. Simulated
shots that agree reached 27 and 70."""
_NEGLIGIBLE_PHASE = 0.02
"""In radians. Shots that differ by less leave a ghost of under 1 %, and are left as they are."""
_SMALL_PHASES = 0.9
"""The size of the mean of the shots' unit phasors, above which their phases count as small. Two
shots then differ by less than 0.9 rad."""


class InterleavePhases(NamedTuple):
    """The phases of interleaved shots.

    Attributes:
        phases: (shot,), in radians, about their mean.
        may_be_shifted: Whether the smallest phases that fit are not those that centre the object.
    """

    phases: Reals
    may_be_shifted: bool

    @property
    def spread(self) -> float:
        """The largest difference between two shots, in radians."""
        return float(abs(np.angle(np.exp(1j * (self.phases - self.phases[:, None])))).max())


def lattice_step(y: Ints) -> int:
    """Return the step of the coarsest lattice that holds all these (line,) counters."""
    return max(1, int(np.gcd.reduce(y - y.min())))


def _window_rows(lines: Lines, step: int) -> Ints:
    """Return the rows of the central runs of lines that lie `step` apart, (place, line)."""
    codes = line_codes(lines.positions)
    row_of = {code: row for row, code in enumerate(codes.tolist())}
    middles = codes[outwards_from_peak(lines.positions, line_amplitudes(lines))]
    wanted = middles[:, None] + step * (np.arange(_WINDOW_LINES) - _WINDOW_LINES // 2)
    whole = wanted[np.isin(wanted, codes).all(axis=1)][:_MOST_WINDOWS]
    return np.array([row_of[code] for code in whole.flat], int).reshape(whole.shape)


def _compressed(samples: Complexes) -> Complexes:
    """Return the strongest principal components of (..., coil) samples."""
    _, vectors = np.linalg.eigh(outer_product_sum(np.ascontiguousarray(samples)))
    return samples @ vectors[:, -_VIRTUAL_COILS:].conj()


def _windows(samples: Complexes) -> Complexes:
    """Turn (kx, place, line, coil) samples into (kx, place, value) windows, line after line.

    Each has norm 1, or else the few windows at the very centre of k-space would decide alone.
    """
    windows = sliding_window_view(samples, _WINDOW_SAMPLES, axis=0)
    windows = windows.reshape(*windows.shape[:2], -1)
    return safe_divide(windows, np.linalg.norm(windows, axis=-1, keepdims=True))


def _most_likely_phases(windows: Complexes, first_shots: Ints, shots: int) -> tuple[Reals, float]:
    """Return the (shot,) phases that fit best, and the log-likelihood that they gain.

    `first_shots` is the shot of the first line of the windows at each place.
    """
    size = windows.shape[-1]
    covariances = np.array(
        [outer_product_sum(windows.compress(first_shots == shot, axis=1)) for shot in range(shots)]
    )
    line_of_value = np.arange(size) // (size // _WINDOW_LINES)
    shot_of_value = (np.arange(shots)[:, None] + line_of_value) % shots
    ridge = _RIDGE * np.trace(covariances.sum(axis=0)).real / size * np.eye(size)

    def turned(phases: Reals) -> Complexes:
        """Return the covariances once these phases are removed."""
        factors = np.exp(-1j * phases[shot_of_value])
        return factors[:, :, None] * covariances * factors[:, None].conj()

    def cost(phases: Reals) -> float:
        return float(np.linalg.slogdet(turned(phases).sum(axis=0) + ridge)[1])

    def gradient(phases: Reals) -> Reals:
        each = turned(phases)
        slopes = 2 * (each * np.linalg.inv(each.sum(axis=0) + ridge).T).sum(axis=2).imag
        return np.bincount(shot_of_value.ravel(), slopes.ravel()).astype(float)

    as_acquired = cost(np.zeros(shots))
    small_steps = _NEGLIGIBLE_PHASE * np.vstack([np.eye(shots), -np.eye(shots)])
    costs = [cost(phases) for phases in small_steps]
    if min(costs) >= as_acquired:
        return np.zeros(shots), 0

    import scipy.optimize  # It is slow to import, and shots that agree seldom get this far.

    start = small_steps[np.argmin(costs)]
    best = scipy.optimize.minimize(cost, start, jac=gradient, method="BFGS", tol=1e-2)
    return best.x, float((as_acquired - best.fun) * windows[..., 0].size)


def _least_shifted(phases: Reals, neighbour_product: complex) -> InterleavePhases:
    """Choose among the phases that differ only by a shift of the image along y.

    Mostly the smallest phases also centre the object best. If not, they are taken only if they are
    small indeed, and leave the object nearer to the centre than to the edge.

    Args:
        phases: (shot,): any one solution.
        neighbour_product: With that solution, the sum of each line's conjugate times the next line.
            Its angle is the place of the object along y, with pi at the edge of the field of view.
            It is 0 if that place is unknown.
    """
    shots = np.arange(len(phases))
    slopes = 2 * np.pi * shots / len(phases)
    candidates = np.exp(1j * (phases + slopes[:, None] * shots))
    smallness = abs(candidates.mean(axis=1))
    centredness = (neighbour_product * np.exp(-1j * slopes)).real
    smallest, most_centred = smallness.argmax(), centredness.argmax()
    is_off_centre = bool(centredness[smallest] < centredness[most_centred])
    is_plausible = smallness[smallest] > _SMALL_PHASES and centredness[smallest] > 0
    chosen = candidates[most_centred if is_off_centre and not is_plausible else smallest]
    return InterleavePhases(np.angle(chosen * chosen.sum().conj()), is_off_centre)


def interleave_phases(lines: Lines, step: int, shots: int) -> InterleavePhases | None:
    """Return the phases of interleaved shots, or None if the lines show no difference.

    Args:
        lines: The lines of one image, with one line at each position.
        step: The distance along y between neighbouring lines.
        shots: The number of shots. The line at y belongs to the shot (y // step) % shots.
    """
    if lines.planes < _WINDOW_SAMPLES or not show_an_object(lines):
        return None
    rows = _window_rows(lines, step)
    if len(rows) < _LEAST_WINDOWS_A_SHOT * shots:
        return None
    samples = _compressed(centre_samples(lines, rows.ravel()))
    samples = samples.reshape(len(samples), *rows.shape, -1)
    if not samples.any():
        return None
    shot_of_line = lines.positions[rows, 1] // step % shots
    phases, gain = _most_likely_phases(_windows(samples), shot_of_line[:, 0], shots)
    if gain < (_LEAST_GAIN if step == 1 else _LEAST_GAIN_FOLDED) * (shots - 1):
        return None
    aligned = samples * np.exp(-1j * phases[shot_of_line])[..., None]
    # Lines that lie further apart give a folded image, which does not show where the object is.
    neighbour_product = np.vdot(aligned[:, :, 0], aligned[:, :, 1]) if step == 1 else 0
    found = _least_shifted(phases, complex(neighbour_product))
    return found if found.spread > _NEGLIGIBLE_PHASE else None
