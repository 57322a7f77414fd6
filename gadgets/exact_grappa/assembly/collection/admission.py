"""Check that imaging and calibration lines agree with their scan, and tell the two kinds apart."""

import ismrmrd

from exact_grappa.assembly.collection.collected import SEPARATE_MODES
from exact_grappa.assembly.epi.timing import check_description
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import ScanHeader


def _check_trajectory(header: ScanHeader, first: ismrmrd.AcquisitionHeader) -> None:
    """Refuse a scan that is neither Cartesian nor EPI, given the header of its first line."""
    if not header.encodings:
        raise ExactGrappaError(
            "the ISMRMRD header has no encoding with a matrixSize in its encodedSpace"
        )
    encoding = header.encodings[0]
    is_told_by_coordinates = encoding.trajectory == "other" and first.trajectory_dimensions
    if header.is_epi:
        check_description(encoding)
    elif encoding.trajectory != "cartesian" and not is_told_by_coordinates:
        raise ExactGrappaError(
            f"the trajectory is {quoted(encoding.trajectory)}; only Cartesian scans and EPI "
            "are reconstructed"
        )


class Admission:
    """Holds the lines of a scan to what its first lines were like.

    Attributes:
        coils: The number of channels, or 0 before the first imaging or calibration line.
    """

    def __init__(self, header: ScanHeader) -> None:
        self.coils = 0
        self._header = header
        self._imaging_space: int | None = None

    def check(self, head: ismrmrd.AcquisitionHeader) -> None:
        """Refuse a line of a trajectory that is not handled, or with another channel count."""
        if not self.coils:
            _check_trajectory(self._header, head)
            self.coils = head.active_channels
        if head.active_channels != self.coils:
            raise ExactGrappaError(
                f"the channel count changes from {self.coils} to {head.active_channels} "
                "among the imaging and calibration lines"
            )

    def is_calibration_only(self, head: ismrmrd.AcquisitionHeader) -> bool:
        """Say whether a line only calibrates, by its flags or by an encoding space of its own."""
        if flags.is_calibration_only(head.flags):
            return True
        space, encodings = head.encoding_space_ref, self._header.encodings
        if space == self._imaging_space:
            return False
        is_in_second_space = space > 0 and len(encodings) > 1
        if space and encodings[0].calibration_mode in SEPARATE_MODES:
            return True
        if is_in_second_space and head.flags & flags.CALIBRATION_AND_IMAGING:
            return True
        # With one encoding in the header, any number will do, provided that the lines agree.
        if is_in_second_space or self._imaging_space is not None:
            raise ExactGrappaError(
                f"an imaging line has encoding_space_ref {space or self._imaging_space}; only "
                "space 0 is reconstructed, so flag these lines as calibration or remove them"
            )
        self._imaging_space = space
        return False
