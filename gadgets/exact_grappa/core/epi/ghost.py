"""Find the phase errors of EPI lines, which cause the Nyquist ghost, from their navigators.

A *shot* is the train of echoes after one excitation. It opens with *navigators*: echoes without
phase encoding, whose *polarity* alternates between forward and reversed like that of the lines.
They all show the same object, so their differences in phase are errors. There are three:

- The *ghost phase* lies between the two polarities. It is a smooth curve along x for each shot.
- The *drift* is gained from each echo to the next, off resonance. It is one number for each shot.
- The *offset* lies between the shots of one image. It is a smooth curve along x.

Assembly removes these phases from a volume's lines, after the FFT along the readout and before the
GRAPPA fit. Each is the same for all coils, so it leaves a line's noise at each x unchanged. All
phases are in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred, safe_divide, unit_phase
from exact_grappa.core.epi.phase_fit import smooth_phase, wrapped

_SIGNIFICANT = 4
"""How many standard errors a likeness must reach to show signal. Between two echoes of noise alone,
the standard error is at most about 1 / sqrt(planes)."""
_MOST_CHANCE = 0.7
"""A cap on that threshold. With 16 planes it would be 1, which only noise-free echoes reach."""
_LEAST_MISFIT = 0.005
"""Polarities whose agreement is this close to 1 match well, and are never taken for mirrored."""
_MISFIT_OVER_NOISE = 3
"""Nor are polarities that differ by less than this many times what echoes of one polarity do."""
_DOUBT = 1.5
"""The chi-square for each shot that is put down to noise when the shots' drifts are compared. With
its expected value of 1, chance would pass for a true difference half of the time."""
_LEAST_DRIFT_ERROR = 1e-7
"""In radians: about the rounding of complex64. It keeps a noise-free shot's precision finite."""


def _normalized_products(first: Complexes, second: Complexes) -> Complexes:
    """Return conj(first) second, summed over the coils of (x, ..., coil), over both whole norms.

    The sum of the result has size 1 if the two are equal up to a factor, and less otherwise.
    """
    products = (first.conj() * second).sum(axis=-1)
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return products if norms == 0 else products / norms


@dataclass(frozen=True, eq=False)
class NavigatorFit:
    """What the navigators of one shot show.

    Attributes:
        ghost: (x,): the phase of the forward echoes minus the phase of the reversed ones.
        agreement: How alike the two polarities are once `ghost` is removed, from 0 to 1.
        drift: (x,): the normalized products of navigators that lie two echoes apart. Their phase
            is what is gained in two echoes. They are zero if there are only two navigators.
        echoes: (x, navigator, coil): the navigators themselves.
        reverse: (navigator,): which navigators are reversed.
    """

    ghost: Reals
    agreement: float
    drift: Complexes
    echoes: Complexes
    reverse: Bools

    @classmethod
    def of(cls, echoes: Complexes, reverse: Bools) -> "NavigatorFit":
        """Analyse the navigators of a shot.

        Args:
            echoes: (x, navigator, coil): two or more navigators in the order of acquisition, after
                the FFT along the readout.
            reverse: (navigator,): which are reversed. The polarity must alternate.
        """
        echoes = echoes.astype(complex)
        before, after = echoes[:, :-2], echoes[:, 2:]
        other_polarity: Complexes
        if len(reverse) > 2:
            # The mean of an echo's two neighbours has drifted as far as the echo itself.
            compared, other_polarity = slice(1, -1), before + after
        else:
            compared, other_polarity = slice(1, 2), echoes[:, :1]
        products = _normalized_products(other_polarity, echoes[:, compared])
        forward_over_reversed = np.where(reverse[compared], products.conj(), products).sum(axis=1)
        ghost, agreement = smooth_phase(forward_over_reversed)
        drift = _normalized_products(before, after).sum(axis=1)
        return cls(ghost, agreement, drift, echoes, reverse)

    @property
    def chance(self) -> float:
        """The `agreement` or `steadiness` that noise alone seldom reaches."""
        return float(min(_MOST_CHANCE, _SIGNIFICANT / np.sqrt(len(self.ghost))))

    @property
    def steadiness(self) -> float:
        """How alike the echoes of one polarity are, from 0 to 1. With two navigators it is 0."""
        return float(abs(self.drift.sum()))

    @property
    def is_mirrored(self) -> bool:
        """Whether flipping the reversed echoes along x would halve their misfit, or better.

        That happens if reversed lines were already flipped when they were stored.
        """
        misfit = 1 - self.agreement
        misfit_of_noise = 1 - self.steadiness if len(self.reverse) > 2 else 0
        if misfit < _MISFIT_OVER_NOISE * misfit_of_noise + _LEAST_MISFIT:
            return False
        planes = len(self.ghost)
        flipped = self.echoes[(planes // 2 - centred(planes)) % planes]
        reversed_flipped = np.where(self.reverse[:, None], flipped, self.echoes)
        return 1 - NavigatorFit.of(reversed_flipped, self.reverse).agreement < misfit / 2

    @property
    def constant(self) -> float:
        """The ghost phase at the centre of x."""
        return float(self.ghost[len(self.ghost) // 2])


def _drifts(shots: Sequence[NavigatorFit]) -> tuple[Reals, float]:
    """Return the phase gained per echo: (shot,) for each shot, and that of all shots together.

    A late echo multiplies the error of a drift. So each shot's drift is shrunk towards the common
    one, except as far as the shots differ by more than their noise (after James and Stein).
    """
    products = np.array([shot.drift for shot in shots])
    pooled = products.sum(axis=0)
    common = float(np.angle(pooled.sum()))

    relative = products * unit_phase(pooled).conj()
    totals = relative.sum(axis=1)
    deviation = np.angle(totals)
    # What is out of phase with a shot's total is noise, and gives the error of its deviation.
    noise = np.linalg.norm((relative * np.exp(-1j * deviation)[:, None]).imag, axis=1)
    precision = safe_divide(abs(totals), np.maximum(noise, _LEAST_DRIFT_ERROR * abs(totals))) ** 2

    beyond_noise = precision @ deviation**2 - _DOUBT * len(shots)
    true_variance = beyond_noise / precision.sum() if beyond_noise > 0 else 0
    trust = true_variance * precision / (true_variance * precision + 1)
    return (common + deviation * trust) / 2, common / 2  # The products span two echoes.


def _echo_phases(ghost: Reals, drift: Reals, reverse: Bools, time: Reals) -> Reals:
    """Return the (echo, x) phase errors, `time` echoes after the middle of the navigators."""
    return np.where(reverse, -0.5, 0.5)[:, None] * ghost + (drift * time)[:, None]


def _shot_offsets(shots: Sequence[NavigatorFit], ghosts: Reals, drifts: Reals) -> Reals:
    """Return the (shot, x) phase of each shot's corrected navigators against the first shot's."""
    profiles = []
    for shot, ghost, drift in zip(shots, ghosts, drifts, strict=True):
        time = np.arange(len(shot.reverse)) - (len(shot.reverse) - 1) / 2
        correction = np.exp(-1j * _echo_phases(ghost, drift, shot.reverse, time))
        profiles.append(np.einsum("xnc,nx->xc", shot.echoes, correction))
    offsets = np.zeros(ghosts.shape)
    for index in range(1, len(shots)):
        phase, likeness = smooth_phase(_normalized_products(profiles[0], profiles[index]))
        if likeness > shots[0].chance:
            offsets[index] = phase
    return offsets


def _ghost_near(shot: NavigatorFit, anchor: float) -> Reals:
    """Return a shot's ghost phase, plus the multiple of 2 pi that brings it nearest to `anchor`."""
    constant = anchor + wrapped(shot.constant - anchor)
    return shot.ghost + (constant - shot.constant)


def phase_errors(
    shots: Sequence[NavigatorFit],
    labels: Ints,
    reverse: Bools,
    echo: Ints,
    central: int,
    anchor: float,
    aligned: bool,
) -> Reals:
    """Return the phase to remove from the lines of one image.

    Args:
        shots: What the navigators of each shot show.
        labels: (line,): the index in `shots` of each line's shot.
        reverse: (line,): which lines are reversed.
        echo: (line,): each line's place in its echo train, from 0 after the navigators.
        central: The index of the line at the centre of k-space. This line keeps the common drift,
            so that the image has the phase that it had at the echo time.
        anchor: The ghost phase to expect at the centre of x. Each polarity takes half the ghost
            phase, so adding 2 pi to it would flip the image's sign. Taking the value nearest to
            one anchor keeps the sign the same in all shots and repetitions.
        aligned: Whether to remove the offsets between the shots too. That needs navigators that
            all show the same object, which those of a 3D scan may not.

    Returns:
        (line, x), in radians.
    """
    ghosts = np.array([_ghost_near(shot, anchor) for shot in shots])
    drifts, common_drift = _drifts(shots)
    navigators = np.array([len(shot.reverse) for shot in shots])
    time = echo + (navigators[labels] + 1) / 2
    errors = _echo_phases(ghosts[labels], drifts[labels], reverse, time)
    errors -= common_drift * time[central]
    if aligned and len(shots) > 1:
        errors += _shot_offsets(shots, ghosts, drifts)[labels]
    return errors
