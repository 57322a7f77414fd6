"""Find the phase errors of EPI lines, which cause the Nyquist ghost, from their navigators.

A *shot* is the train of echoes after one excitation. It opens with *navigators*: echoes without
phase encoding, whose *polarity* alternates between forward and reversed like that of the lines.
They all show the same object, so their differences in phase are errors. There are three:

- The *ghost phase* lies between the two polarities. It is a smooth curve along x for each shot.
- The *drift* is gained from each echo to the next, off resonance. It is one number for each shot.
- The *offset* lies between the shots of one image. It is a smooth curve along x. In 3D, navigators
  that carry the partition's encoding show it only between the shots of one partition.

Assembly removes these phases from a volume's lines, after the FFT along the readout and before the
GRAPPA fit. Each is the same for all coils, so it leaves a line's noise at each x unchanged. All
phases are in radians.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals, centred, safe_divide, unit_phase
from exact_grappa.core.epi.echo_phases import chance_likeness, echo_phases, normalized_products
from exact_grappa.core.epi.phase_fit import smooth_phases, wrapped

_LEAST_MISFIT = 0.005
"""Polarities whose agreement is this close to 1 match well, and are never taken for mirrored."""
_MISFIT_OVER_NOISE = 3
"""Nor are polarities that differ by less than this many times what echoes of one polarity do."""
_DOUBT = 1.5
"""The chi-square for each shot that is put down to noise when the shots' drifts are compared. With
its expected value of 1, chance would pass for a true difference half of the time."""
_LEAST_DRIFT_ERROR = 1e-7
"""In radians: about the rounding of complex64. It keeps a noise-free shot's precision finite."""
_LEAST_PARTITION_SPREAD = 0.2
"""The relative spread in strength that the partitions must have, to show whether the navigators
follow it. Most objects give about 1. One that is a single partition thick gives none."""
_FOLLOWS_PARTITIONS = 0.5
"""Navigators with a partition's encoding spread in strength as much as the partitions do, and those
without hardly at all. This share of the partitions' spread lies midway."""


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
        """Analyse the (x, navigator, coil) navigators of one shot; see `of_each`."""
        return cls.of_each(echoes[None], reverse)[0]

    @classmethod
    def of_each(cls, echoes: Complexes, reverse: Bools) -> list["NavigatorFit"]:
        """Analyse the navigators of several shots, each on its own.

        Args:
            echoes: (shot, x, navigator, coil): two or more navigators in the order of acquisition,
                after the FFT along the readout.
            reverse: (navigator,): which are reversed. The polarity must alternate.
        """
        echoes = np.ascontiguousarray(echoes, complex)
        before, after = echoes[:, :, :-2], echoes[:, :, 2:]
        other_polarity: Complexes
        if len(reverse) > 2:
            # The mean of an echo's two neighbours has drifted as far as the echo itself.
            compared, other_polarity = slice(1, -1), before + after
        else:
            compared, other_polarity = slice(1, 2), echoes[:, :, :1]
        products = normalized_products(other_polarity, echoes[:, :, compared])
        forward_over_reversed = np.where(reverse[compared], products.conj(), products).sum(axis=2)
        ghosts, agreements = smooth_phases(forward_over_reversed)
        drifts = normalized_products(before, after).sum(axis=2)
        return [
            cls(ghost, float(agreement), drift, own, reverse)
            for ghost, agreement, drift, own in zip(ghosts, agreements, drifts, echoes, strict=True)
        ]

    @property
    def chance(self) -> float:
        """The `agreement` or `steadiness` that noise alone seldom reaches."""
        return chance_likeness(len(self.ghost))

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
    if len(shots) == 1:
        return np.array([common / 2]), common / 2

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


def _phases_in_train(ghost: Reals, drift: Reals, reverse: Bools, time: Reals) -> Reals:
    """Return the (echo, x) phase errors, `time` echoes after the middle of the navigators."""
    return np.where(reverse, -0.5, 0.5)[:, None] * ghost + (drift * time)[:, None]


class Partitions(NamedTuple):
    """The partition that each shot of a 3D image acquired.

    Attributes:
        counters: (shot,): its counter z.
        amplitudes: (shot,): the amplitude of its strongest line.
    """

    counters: Ints
    amplitudes: Reals


def _relative_spread(amplitudes: Reals) -> float:
    return float(amplitudes.std() / (amplitudes.mean() or 1))


def _references_in_3d(profiles: Complexes, partitions: Partitions) -> Ints:
    """Return the shot that each may be compared with, given their (shot, x, coil) navigators.

    Navigators may follow the partition's encoding, whose phase must stay. They then weaken towards
    the edge of k-space as the lines do, and only the shots of one partition can be compared.
    """
    of_lines = _relative_spread(partitions.amplitudes)
    of_navigators = _relative_spread(np.linalg.norm(profiles, axis=(1, 2)))
    if of_lines > _LEAST_PARTITION_SPREAD and of_navigators < _FOLLOWS_PARTITIONS * of_lines:
        return np.full(len(profiles), len(profiles) // 2)  # The first may precede the steady state.
    _, first_shots, labels = np.unique(partitions.counters, return_index=True, return_inverse=True)
    return first_shots[labels]


def _shot_offsets(
    shots: Sequence[NavigatorFit], ghosts: Reals, drifts: Reals, partitions: Partitions | None
) -> Reals:
    """Return the (shot, x) phase of each shot's corrected navigators against another shot's."""
    means = []
    for shot, ghost, drift in zip(shots, ghosts, drifts, strict=True):
        time = np.arange(len(shot.reverse)) - (len(shot.reverse) - 1) / 2
        correction = np.exp(-1j * _phases_in_train(ghost, drift, shot.reverse, time))
        means.append(np.einsum("xnc,nx->xc", shot.echoes, correction) / len(time))
    profiles = np.array(means)
    if partitions is None:
        return echo_phases(profiles, np.zeros(len(shots), int)).phases
    measured = echo_phases(profiles, _references_in_3d(profiles, partitions))
    return measured.phases if measured.are_real else np.zeros(ghosts.shape)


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
    partitions: Partitions | None,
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
        partitions: In 3D, what each shot acquired. None in 2D.

    Returns:
        (line, x), in radians.
    """
    ghosts = np.array([_ghost_near(shot, anchor) for shot in shots])
    drifts, common_drift = _drifts(shots)
    navigators = np.array([len(shot.reverse) for shot in shots])
    time = echo + (navigators[labels] + 1) / 2
    errors = _phases_in_train(ghosts[labels], drifts[labels], reverse, time)
    errors -= common_drift * time[central]
    if len(shots) > 1:
        errors += _shot_offsets(shots, ghosts, drifts, partitions)[labels]
    return errors
