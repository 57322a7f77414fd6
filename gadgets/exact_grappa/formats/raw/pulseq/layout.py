"""Work out what each readout of a sequence is, and the matrix that they fill together."""

from collections.abc import Iterator
from dataclasses import dataclass

import ismrmrd
import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import check_matrix
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.formats.raw.pulseq.along_readout import AlongReadout, along_readout
from exact_grappa.formats.raw.pulseq.counters import (
    image_counters,
    numbered,
    slice_counters,
)
from exact_grappa.formats.raw.pulseq.lattice import (
    Lattice,
    PhaseAxis,
    fit_lattice,
    phase_axis,
    with_label,
)
from exact_grappa.formats.raw.pulseq.navigators import find_navigators
from exact_grappa.formats.raw.pulseq.readouts import Readouts
from exact_grappa.formats.raw.pulseq.receiver_phase import phase_to_add
from exact_grappa.formats.raw.pulseq.trajectory import SAME_PLACE, Tracks, straight_tracks
from exact_grappa.mrd import flags

_PHASE_CORRECTION = flags.bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
_UNUSED_NAVIGATOR = flags.bit(ismrmrd.ACQ_IS_NAVIGATION_DATA)
_OFF_CENTRE = 1e-4
"""In metres. A smaller offset of a slab is a small part of any voxel."""


@dataclass(frozen=True)
class Layout:
    """How the readouts of a sequence make up an ISMRMRD scan.

    Attributes:
        rows: The indices of the imaging and calibration lines among the readouts, (line,).
        first_image: The indices of the imaging lines of the image that begins first.
        flags: ISMRMRD's flags, (readout,).
        counters: ISMRMRD's counters by name, each (readout,).
        centre: The sample at k = 0, counted in the order of rising k, (readout,).
        added_phase: The radians to add to the stored samples, (readout,).
        x: The readout.
        phase_axes: The matrix along (z, y).
        steps: The distance in k between its lines along (z, y), in cycles per metre. It is 0 along
            z in a 2D scan.
        directions: The image's read, phase and slice directions as rows, in the sequence's axes.
        is_epi: Whether an image has lines of both directions, or sampled ramps.
        has_separate_acs: Whether the lines that only calibrate are a scan of their own.
        diagnostics: What the user must be told.
    """

    rows: Ints
    first_image: Ints
    flags: Ints
    counters: dict[str, Ints]
    centre: Ints
    added_phase: Reals
    x: AlongReadout
    phase_axes: tuple[PhaseAxis, ...]
    steps: tuple[float, ...]
    directions: Reals
    is_epi: bool
    has_separate_acs: bool
    diagnostics: list[Diagnostic]


def lay_out(readouts: Readouts, is_siemens: bool) -> Layout:
    """Return the layout of a sequence's readouts, or refuse the sequence by naming the cause."""
    is_noise = (readouts.shot < 0) | readouts.flag("NOISE")
    rows, navigators, tracks = _lines_and_navigators(readouts, is_noise)
    axes, lattices, diagnostics = _lattices(readouts, rows, tracks)
    places = np.column_stack([lattice.places for lattice in lattices])

    excited = np.flatnonzero(~is_noise)
    slices = np.zeros(len(readouts), int)
    slices[excited] = slice_counters(readouts, excited)
    counters, only_calibrates = image_counters(readouts, rows, slices[rows], places)
    if only_calibrates.all():
        raise ExactGrappaError("all its lines are labelled REF and none IMA, so it has no image")
    image = numbered(*(values for name, values in counters.items() if name != "segment"))
    first_image = ~only_calibrates & (image == image[~only_calibrates][0])

    falls = (tracks.last < tracks.first)[:, tracks.axis]
    is_epi = numbered(image, falls).max() > image.max()
    # In EPI, navigators are read like the lines. Any others are set aside.
    read = np.union1d(rows, navigators if is_epi else navigators[:0])
    read_tracks, read_sign = _as_labelled(readouts, read, diagnostics)
    x = along_readout(readouts, read, read_tracks)
    phase_axes = tuple(
        phase_axis(
            places, places[first_image], round(x.encoded * x.step / abs(step)) if step else 1
        )
        for places, step in lattices
    )
    check_matrix("its matrix", phase_axes[0].size, phase_axes[1].size, x.encoded)
    counters["kspace_encode_step_2"], counters["kspace_encode_step_1"] = (
        axis.counters for axis in phase_axes
    )

    bits = _kinds(readouts, is_noise, read, rows, only_calibrates)
    bits[read[(read_tracks.last < read_tracks.first)[:, tracks.axis]]] |= flags.REVERSE
    centre = readouts.samples // 2
    centre[read] = x.centre

    place = numbered(*places.T)
    has_separate_acs = bool(np.isin(place[only_calibrates], place[~only_calibrates]).any())
    if has_separate_acs and not readouts.flag("REF").any():
        text = (
            "the sequence has a fully sampled block of lines beside its undersampled ones; that "
            "block is taken as a separate ACS, and is not part of any image"
        )
        diagnostics.append(note("pulseq-separate-acs", text))
    diagnostics += _slab_warnings(readouts, rows, places)
    added_phase, said = phase_to_add(readouts, rows[first_image], places[first_image], is_siemens)
    diagnostics += said
    signs = [read_sign, *(-1 if lattice.step < 0 else 1 for lattice in lattices[::-1])]
    return Layout(
        rows=rows,
        first_image=rows[first_image],
        flags=bits,
        counters={**_for_all_readouts(counters, rows, len(readouts), phase_axes), "slice": slices},
        centre=centre,
        added_phase=added_phase,
        x=x,
        phase_axes=phase_axes,
        steps=tuple(abs(lattice.step) for lattice in lattices),
        directions=np.eye(3)[[tracks.axis, *axes[::-1]]] * np.array(signs)[:, None],
        is_epi=bool(is_epi or x.ramps),
        has_separate_acs=has_separate_acs,
        diagnostics=diagnostics,
    )


def _lines_and_navigators(readouts: Readouts, is_noise: Bools) -> tuple[Ints, Ints, Tracks]:
    """Return the indices of the lines and of the navigators, and the tracks of the lines."""
    if readouts.flag("SMS").any():
        raise ExactGrappaError(
            "it sets the label SMS, and simultaneous slices are not worked out from a sequence"
        )
    is_navigator = readouts.flag("NAV") & ~is_noise
    rows = np.flatnonzero(~is_noise & ~is_navigator)
    if not len(rows):
        raise ExactGrappaError(
            "it has only noise and navigators: no other readout follows an excitation"
        )
    tracks = straight_tracks(readouts, rows)
    if not is_navigator.any():
        found = find_navigators(tracks, readouts.shot[rows])
        is_navigator[rows[found]] = True
        rows, tracks = rows[~found], tracks.subset(np.flatnonzero(~found))
    return rows, np.flatnonzero(is_navigator), tracks


def _kinds(
    readouts: Readouts, is_noise: Bools, read: Ints, rows: Ints, only_calibrates: Bools
) -> Ints:
    """Return the flags that say what each readout is. `read` has `rows`, and EPI's navigators."""
    bits = np.where(is_noise, flags.NOISE, _UNUSED_NAVIGATOR)
    bits[read] = _PHASE_CORRECTION
    bits[rows] = np.where(readouts.flag("REF")[rows], flags.CALIBRATION_AND_IMAGING, 0)
    bits[rows[only_calibrates]] = flags.CALIBRATION_ONLY
    return bits


def _labels_differ(label: str) -> Diagnostic:
    text = (
        f"the sequence's label {label} does not follow its gradients. The label is used, so the "
        "image and the maps are wrong unless that is intended; correct the label, or leave it out"
    )
    return warning("pulseq-labels-differ", text)


def _lattices(
    readouts: Readouts, rows: Ints, tracks: Tracks
) -> tuple[list[int], list[Lattice], list[Diagnostic]]:
    """Return the sequence's axes that are the image's (z, y), and the lines' places along them."""
    k, fov = tracks.middle, readouts.lengths("FOV", 3)
    is_encoded = np.ptp(k, axis=0) > 2 * SAME_PLACE * tracks.unit
    y, z = tracks.other_axes
    if not (is_encoded[y] or is_encoded[z]):
        raise ExactGrappaError("it has no phase encoding, so its lines make no image")
    lattices = {axis: Lattice(np.zeros(len(rows), int), 0) for axis in (y, z)}
    for axis in lattices:
        if is_encoded[axis]:
            along = None if fov is None else fov[axis]
            lattices[axis] = fit_lattice(k[:, axis], along, "xyz"[axis])
    line_label = readouts.counter("LIN", rows)
    counts_z = is_encoded[z] and line_label is not None and with_label(lattices[z], line_label)[1]
    if counts_z or not is_encoded[y]:
        y, z = z, y

    diagnostics = []
    for axis, name in ((z, "PAR"), (y, "LIN")):
        label = readouts.counter(name, rows)
        if label is not None:
            if not is_encoded[axis]:
                raise ExactGrappaError(
                    f"its label {name} varies, but no gradient encodes that axis"
                )
            lattices[axis], agrees = with_label(lattices[axis], label)
            if not agrees:
                diagnostics.append(_labels_differ(name))
    return [z, y], [lattices[z], lattices[y]], diagnostics


def _as_labelled(
    readouts: Readouts, rows: Ints, diagnostics: list[Diagnostic]
) -> tuple[Tracks, int]:
    """Return tracks whose k falls where the label REV says so, and the sign that this gave k."""
    tracks = straight_tracks(readouts, rows)
    is_reversed = readouts.flag("REV")[rows]
    differs = is_reversed != (tracks.last < tracks.first)[:, tracks.axis]
    if not (is_reversed.any() and differs.any()):
        return tracks, 1
    if not differs.all():
        diagnostics.append(_labels_differ("REV"))
    signs = np.where(differs, -1, 1)[:, None]
    mirrored = tracks._replace(first=signs * tracks.first, last=signs * tracks.last)
    return mirrored, -1 if differs.all() else 1


def _for_all_readouts(
    counters: dict[str, Ints], rows: Ints, count: int, phase_axes: tuple[PhaseAxis, ...]
) -> dict[str, Ints]:
    """Give the other readouts the counters of the next line, but at the centre of k-space."""
    following = np.searchsorted(rows, np.arange(count)).clip(max=len(rows) - 1)
    spread = {name: values[following] for name, values in counters.items()}
    is_other = rows[following] != np.arange(count)
    for name, axis in zip(
        ("kspace_encode_step_2", "kspace_encode_step_1"), phase_axes, strict=True
    ):
        spread[name][is_other] = axis.size // 2
    return spread


def _slab_warnings(readouts: Readouts, rows: Ints, places: Ints) -> Iterator[Diagnostic]:
    if np.ptp(places[:, 0]) and abs(readouts.slice_offset[rows]).max() > _OFF_CENTRE:
        text = (
            "the sequence excites a slab off centre; the image keeps the scanner's position, so "
            "the slab may be wrapped or misplaced along the partitions"
        )
        yield warning("pulseq-slab-off-centre", text)
