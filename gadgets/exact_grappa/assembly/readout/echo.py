"""Where the samples of a line lie along the readout, given its header and its polarity."""

from typing import NamedTuple

import ismrmrd

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import kept_range
from exact_grappa.mrd.block import Block


class Echo(NamedTuple):
    """The usable samples of a line, once a reversed line is flipped into ascending frequency.

    Attributes:
        first: The frequency of the first sample, in steps from the centre of k-space.
        samples: The number of samples.
        reverse: Whether this is a reversed line of an EPI scan. In other scans, polarity does not
            matter after the flip.
    """

    first: int
    samples: int
    reverse: bool = False

    @property
    def span(self) -> int:
        """The size of the smallest centred matrix that holds the samples."""
        return 2 * max(-self.first, self.first + self.samples - 1)


class EchoGroup(NamedTuple):
    """The lines of a run that share one echo, with their samples in ascending frequency.

    Attributes:
        echo: The echo that they share.
        rows: Their places in the run.
        samples: (line, coil, sample).
        trajectory: The stored coordinates, (line, sample, column), if there are any.
    """

    echo: Echo
    rows: list[int]
    samples: Complexes
    trajectory: Reals | None


def _echo(head: ismrmrd.AcquisitionHeader, reverse: bool, is_siemens: bool) -> Echo:
    """Return the place along the readout of a line with this header and polarity."""
    kept, total = kept_range(head), head.number_of_samples
    count = kept.stop - kept.start
    # Siemens states the centre that the line has once it is flipped.
    discarded_before = head.discard_post if reverse and is_siemens else kept.start
    centre = head.center_sample or discarded_before + count // 2  # Hand-made files leave it at 0.
    if centre >= total:
        raise ExactGrappaError(f"a line's center_sample, {centre}, is past its {total} samples")
    first = discarded_before - centre
    if reverse and not is_siemens:
        first = 1 - first - count
    return Echo(first, count)


def _as_index(rows: list[int]) -> slice | list[int]:
    """Return evenly spaced rows as a slice, which picks them from an array without a copy."""
    step = rows[1] - rows[0] if len(rows) > 1 else 1
    is_even = rows == list(range(rows[0], rows[-1] + 1, step))
    return slice(rows[0], rows[-1] + 1, step) if is_even else rows


def echo_groups(run: Block, is_siemens: bool, is_epi: bool) -> list[EchoGroup]:
    """Split a run of lines by polarity, drop their discarded samples, and flip the reversed ones.

    Args:
        run: Lines whose headers differ only in their counters and, in EPI, their polarity.
        is_siemens: Whether center_sample follows that vendor's convention.
        is_epi: Whether the two polarities may alternate, and must be told apart later.

    Returns:
        One group, or two. The first group holds the first line of the run. Their samples are views
        of the run's, unless its polarities follow no regular pattern.
    """
    head = run.head()
    rows_by_polarity = {bool(head.flags & flags.REVERSE): list(range(len(run)))}
    if is_epi and len(run) > 1:
        rows_by_polarity = {}
        for row, reverse in enumerate(run.flagged(flags.REVERSE).tolist()):
            rows_by_polarity.setdefault(reverse, []).append(row)

    kept, groups = kept_range(head), []
    for reverse, rows in rows_by_polarity.items():
        selection, direction = _as_index(rows), -1 if reverse else 1
        samples = run.data[selection][..., kept][..., ::direction]
        trajectory = None
        if head.trajectory_dimensions:
            trajectory = run.traj[selection][:, kept][:, ::direction]
        echo = _echo(head, reverse, is_siemens)._replace(reverse=reverse and is_epi)
        groups.append(EchoGroup(echo, rows, samples, trajectory))
    return groups
