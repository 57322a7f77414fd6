"""Keep volumes that hold only zeros from calibrating their slice.

The first volume of a slice fixes the noise estimate and the regularization of the later ones, so a
blank one must not be the first. Nor can a blank volume show whether its stream stores skipped lines
as zeros. If the stream does, the volume only seems to be fully sampled, and would get g = 1.
"""

from collections.abc import Iterator

from exact_grappa.assembly.volume import LostVolume, Volume, VolumeError
from exact_grappa.core.arrays import Bools


class BlankVolumes:
    """Holds back the blank volumes of each slice until the slice has one with signal.

    Attributes:
        held: The volumes that are held back.
    """

    def __init__(self) -> None:
        self.held: list[Volume] = []
        self._slices_with_signal: set[int] = set()
        self._skipped: Bools | None = None
        """The (z, y) lines that the latest undersampled volume with signal lacks."""
        self._lost: list[LostVolume] = []

    def in_order(self, volume: Volume, is_last: bool) -> Iterator[Volume]:
        """Take a volume, and yield those that may now go on, in that order.

        `is_last` says that the scan has ended. Stored zeros are then known for what they are, so a
        fully sampled blank volume need not wait.
        """
        counter, is_undersampled = volume.key.slice, bool(volume.sampling.missing.any())
        if not volume.lines.is_blank:
            if is_undersampled:
                self._skipped = volume.sampling.missing
            self._slices_with_signal.add(counter)
            earlier = [blank for blank in self.held if blank.key.slice == counter]
            self.held = [blank for blank in self.held if blank.key.slice != counter]
            earlier = list(self._without_false_maps(earlier))
            # A fully sampled one needs no weights, so it can keep its place.
            yield from (blank for blank in earlier if not blank.sampling.missing.any())
            yield volume
            yield from (blank for blank in earlier if blank.sampling.missing.any())
        elif counter in self._slices_with_signal or (is_last and not is_undersampled):
            yield volume
        else:
            self.held.append(volume)

    def close(self) -> Iterator[Volume | LostVolume]:
        """Yield the volumes that are still held when the scan has ended, and those left out."""
        yield from self._without_false_maps(self.held)
        yield from self._lost

    def _without_false_maps(self, volumes: list[Volume]) -> Iterator[Volume]:
        """Leave out the blank volumes that seem to have every line that the scan skips."""
        skipped = self._skipped
        for volume in volumes:
            mask = volume.sampling.mask
            if skipped is not None and skipped.shape == mask.shape and mask[skipped].all():
                error = VolumeError("its imaging lines hold only zeros")
                self._lost.append(LostVolume(volume.key, error))
            else:
                yield volume
