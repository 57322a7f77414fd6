"""EPI's phase errors, from navigators: echoes of alternating polarity without phase encoding.

Each correction is one phase for all coils, so it leaves a line's noise in each plane unchanged.
The phases are fitted with few parameters, because their own noise multiplies the signal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred, ratio, unit_phase

_DEGREE = 4
_OBJECT = 2.5
"""The object's reach along x, in standard deviations. Beyond it, a phase goes on as a line."""
_SLOPES_PER_PLANE = 8
_SIGNIFICANT = 4
"""In standard errors."""
_LEAST_MISFIT = 0.005
_DOUBT = 1.5
"""With 1, chance would pass for a difference between shots half of the time."""
_ROUNDING = 1e-7


def _wrapped(angle: float) -> float:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _compared(first: Complexes, second: Complexes) -> Complexes:
    """Return conj(first) second for (x, ..., coil), summed over the coils, over both norms."""
    products = (first.conj() * second).sum(axis=-1)
    return products / (np.linalg.norm(first) * np.linalg.norm(second) or 1)


def _smooth_phase(products: Complexes) -> tuple[Reals, float]:
    """Fit the phase of (x,) `products`. Return it, and the size of their sum once it is removed."""
    x, weights = centred(len(products)), abs(products)
    if not weights.any():
        return np.zeros(len(x)), 0
    # The peak of the spectrum gives a line through the phase, however often that wraps.
    spectrum = scipy.fft.fft(products, length := _SLOPES_PER_PLANE * len(x))
    line = _wrapped(2 * np.pi * int(abs(spectrum).argmax()) / length) * x
    line = line + np.angle((products * np.exp(-1j * line)).sum())
    offsets = x - np.average(x, weights=weights)
    u = offsets / max(1, np.average(offsets**2, weights=weights) ** 0.5)
    basis = np.clip(u, -_OBJECT, _OBJECT)[:, None] ** np.arange(_DEGREE + 1)
    basis[:, 1], root = u, np.sqrt(weights)
    rest = np.angle(products * np.exp(-1j * line))
    phase = line + basis @ np.linalg.lstsq(basis * root[:, None], rest * root, rcond=1e-2)[0]
    return phase, float(abs((products * np.exp(-1j * phase)).sum()))


@dataclass(frozen=True, eq=False)
class Navigation:
    """What the navigators of one shot show."""

    ghost: Reals
    """(x,): the phase of forward echoes less that of reversed ones."""
    agreement: float
    """How alike the two polarities are without it, from 0 to 1."""
    drift: Complexes
    """(x,): products whose phase is that gained in two echoes; their sum is at most 1 in size."""
    echoes: Complexes
    """(x, navigator, coil)."""
    reverse: Bools
    """(navigator,)."""

    @classmethod
    def of(cls, echoes: Complexes, reverse: Bools) -> "Navigation":
        """Take two or more (x, navigator, coil) echoes, of alternating polarity."""
        echoes = echoes.astype(complex)
        before, after = echoes[:, :-2], echoes[:, 2:]
        # The mean of an echo's two neighbours has drifted as far as the echo itself.
        others = before + after if len(reverse) > 2 else echoes[:, :1]
        inner = slice(1, 1 + others.shape[1])
        products = _compared(others, echoes[:, inner])
        between = np.where(reverse[inner], products.conj(), products).sum(axis=1)
        return cls(*_smooth_phase(between), _compared(before, after).sum(axis=1), echoes, reverse)

    @property
    def chance(self) -> float:
        """The agreement that noise alone seldom reaches."""
        return float(min(0.7, _SIGNIFICANT / np.sqrt(len(self.ghost))))

    @property
    def steadiness(self) -> float:
        """How alike the echoes of one polarity are, from 0 to 1."""
        return float(abs(self.drift.sum()))

    @property
    def is_mirrored(self) -> bool:
        """Whether the polarities agree far better with one of them flipped along x."""
        if 1 - self.agreement < 3 * (1 - self.steadiness) * (len(self.reverse) > 2) + _LEAST_MISFIT:
            return False
        flipped = self.echoes[(len(self.ghost) // 2 - centred(len(self.ghost))) % len(self.ghost)]
        other = Navigation.of(np.where(self.reverse[:, None], flipped, self.echoes), self.reverse)
        return 1 - other.agreement < (1 - self.agreement) / 2

    @property
    def constant(self) -> float:
        """The `ghost` in the central plane."""
        return float(self.ghost[len(self.ghost) // 2])


def _drifts(shots: Sequence[Navigation]) -> tuple[Reals, float]:
    """Return each shot's phase per echo, (shot,), and that of all together.

    A late echo multiplies the error of this, so a shot's own is trusted only as far as the shots
    differ by more than their noise (James and Stein).
    """
    products = np.array([shot.drift for shot in shots])
    pooled = products.sum(axis=0)
    relative = products * unit_phase(pooled).conj()
    excess = np.angle(total := relative.sum(axis=1))
    scatter = np.linalg.norm((relative * np.exp(-1j * excess)[:, None]).imag, axis=1)
    precision = ratio(abs(total), np.maximum(scatter, _ROUNDING * abs(total))) ** 2
    between = max(0, (precision @ excess**2 - _DOUBT * len(shots)) / (precision.sum() or 1))
    own = between * precision / (between * precision + 1)
    common = float(np.angle(pooled.sum()))
    return (common + excess * own) / 2, common / 2


def _errors(ghost: Reals, drift: Reals, reverse: Bools, time: Reals) -> Reals:
    """Return the (line, x) phase of echoes, `time` after the middle of their navigators."""
    return np.where(reverse, -0.5, 0.5)[:, None] * ghost + (drift * time)[:, None]


def _offsets(shots: Sequence[Navigation], ghosts: Reals, drifts: Reals) -> Reals:
    """Return the (shot, x) phase of each shot's navigators against those of the first."""
    means = []
    for shot, ghost, drift in zip(shots, ghosts, drifts, strict=True):
        time = np.arange(len(shot.reverse)) - (len(shot.reverse) - 1) / 2
        undone = np.exp(-1j * _errors(ghost, drift, shot.reverse, time))
        means.append(np.einsum("xnc,nx->xc", shot.echoes, undone))
    fits = [_smooth_phase(_compared(means[0], mean)) for mean in means[1:]]
    offsets = [phase * (alike > shots[0].chance) for phase, alike in fits]
    return np.array([np.zeros(ghosts.shape[1]), *offsets])


def phase_errors(
    shots: Sequence[Navigation],
    labels: Ints,
    reverse: Bools,
    echo: Ints,
    central: int,
    anchor: float,
    aligned: bool,
) -> Reals:
    """Return the phase to remove from the lines of one image, (line, x).

    `labels`, `reverse` and `echo` are (line,): each line's shot, polarity and place in its train.
    The line `central` keeps its drift, so that the image has its phase at the echo time. Each
    polarity takes half the ghost's phase, whose branch nearest `anchor` thus fixes the image's
    sign. With `aligned`, the navigators all show the same object, and align the shots' phases.
    """
    ghosts = np.array(
        [shot.ghost + (anchor + _wrapped(shot.constant - anchor) - shot.constant) for shot in shots]
    )
    drifts, common = _drifts(shots)
    time = echo + (np.array([len(shot.reverse) for shot in shots])[labels] + 1) / 2
    errors = _errors(ghosts[labels], drifts[labels], reverse, time) - common * time[central]
    if aligned and len(shots) > 1:
        errors += _offsets(shots, ghosts, drifts)[labels]
    return errors
