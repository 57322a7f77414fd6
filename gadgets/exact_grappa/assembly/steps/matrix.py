"""The last step of assembly: put the lines into the encoded matrix, and average their repeats."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from exact_grappa.assembly.epi.added_phase import AddedPhase
from exact_grappa.assembly.geometry import Geometry
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.line import Line, Specimen
from exact_grappa.assembly.lost_oversampling import with_lost_oversampling
from exact_grappa.assembly.placement import Centres, Placement, centres_of, in_matrix
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.steps.draft import Draft
from exact_grappa.assembly.steps.to_hybrid_space import calibration_readout
from exact_grappa.assembly.steps.trajectory import origin_warnings
from exact_grappa.assembly.volume import AcsLines, SampledKspace, Volume, VolumeError
from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.lines import among
from exact_grappa.core.kspace.sampling import Sampling, find_support
from exact_grappa.mrd.header import Encoding


@dataclass(frozen=True, eq=False)
class _Matrix:
    """All that follows from the counters of a volume's lines, without their samples.

    Attributes:
        shift: What turns (z, y) counters into positions.
        geometry: The image.
        is_resolved: (line,): which lines reach the image.
        has_repeats: Whether some of those share a position.
        sampling: The acquired lines, the lines to fill, and the noise of each.
        has_shutter: Whether the corners of k-space are left out.
        diagnostics: Where the lines or the header's two spaces disagree with its matrix.
    """

    shift: Ints
    geometry: Geometry
    is_resolved: Bools
    has_repeats: bool
    sampling: Sampling
    has_shutter: bool
    diagnostics: tuple[Diagnostic, ...]


def _extra_line_notes(positions: Ints, shape: tuple[int, int]) -> Iterator[Diagnostic]:
    """Say along which axes the (line, 2) positions reach past the (z, y) matrix."""
    for name, along, size in zip("zy", positions.T, shape, strict=True):
        if along.min() < 0 or along.max() >= size:
            text = f"along {name}, the lines outside the encoded matrix of {size} are left out"
            yield note("extra-lines", text)


@lru_cache(8)
def _matrix(
    encoding: Encoding,
    is_siemens: bool,
    support: str,
    readout: Readout,
    centres: Centres,
    counter_bytes: bytes,
    zero_line_bytes: bytes,
    variance_bytes: bytes,
) -> _Matrix:
    """Place lines, given their counters and variances, and the counters of stored zeros.

    Slices and repetitions mostly have the same counters, so the arrays come as bytes, and the
    latest results are kept. Eight are enough for a lattice that shifts with each repetition.
    """
    counters = np.frombuffer(counter_bytes, int).reshape(-1, 2)
    zero_lines = np.frombuffer(zero_line_bytes, int).reshape(-1, 2)
    variance = np.frombuffer(variance_bytes)
    placement = Placement(encoding, np.concatenate([counters, zero_lines]), centres)
    positions = counters + placement.shift
    diagnostics = list(_extra_line_notes(positions, placement.shape))
    if is_siemens:
        encoding, warnings = with_lost_oversampling(encoding, placement.shape, readout)
        diagnostics += warnings
    geometry = Geometry.of(encoding, placement.shape, readout)
    resolved = geometry.resolved_lines()
    is_resolved = among(positions, np.argwhere(resolved))
    if not is_resolved.any():
        raise VolumeError("no line lies within the reconstructed matrix")

    places = np.ravel_multi_index(tuple(positions[is_resolved].T), resolved.shape)
    repeats = np.bincount(places, minlength=resolved.size).reshape(resolved.shape)
    summed = np.bincount(places, variance[is_resolved], resolved.size).reshape(resolved.shape)
    variance_of_mean = summed / np.maximum(repeats, 1) ** 2
    mask, rectangle = repeats > 0, placement.rectangle(counters, zero_lines) & resolved
    sampling = Sampling(mask, find_support(mask, rectangle, support), variance_of_mean)
    has_shutter = not np.array_equal(sampling.support, rectangle)
    has_repeats = bool(repeats.max() > 1)
    return _Matrix(
        placement.shift,
        geometry,
        is_resolved,
        has_repeats,
        sampling,
        has_shutter,
        tuple(diagnostics),
    )


def _placed_acs(acs: AcsLines, matrix: _Matrix) -> AcsLines | None:
    """Move an embedded ACS from counters to positions, and keep what lies within the matrix."""
    lines = acs.lines.moved(matrix.shift)
    is_inside = in_matrix(lines.positions, matrix.sampling.mask.shape)
    return replace(acs, lines=lines.subset(is_inside)) if is_inside.any() else None


def _placed_phase(added: AddedPhase, matrix: _Matrix) -> AddedPhase:
    """Do the same for the record of the phase that each line was given."""
    added = added._replace(positions=added.positions + matrix.shift)
    is_inside = in_matrix(added.positions, matrix.sampling.mask.shape)
    if is_inside.all():
        return added
    return added._replace(
        positions=added.positions[is_inside],
        reverse=added.reverse[is_inside],
        phase=added.phase[is_inside],
    )


def _variances(records: Sequence[Line], readout: Readout) -> Reals:
    """Return the noise of each line in one x plane, over that of one sample, (line,)."""
    kinds = [(line.echo, line.dwell) for line in records]
    variance_of = {kind: readout.line_variance(*kind) for kind in set(kinds)}
    return np.array([variance_of[kind] for kind in kinds], float)


def _image_lines(draft: Draft, acs: AcsLines | None) -> tuple[HybridLines, Reals]:
    """Return the imaging lines with any embedded calibration lines, and the variance of each."""
    imaging, calibration = draft.imaging, draft.calibration
    variance = _variances(imaging.records, draft.collected.readout)
    if not (acs and acs.kind == "embedded" and len(calibration)):
        return imaging, variance
    # Where an imaging line exists, a calibration line may be a copy of it, noise and all.
    extra = calibration.subset(~among(calibration.counters, imaging.counters))
    extra_variance = _variances(extra.records, calibration_readout(draft.collected))
    return HybridLines.joined([imaging, extra]), np.concatenate([variance, extra_variance])


def _acquired_specimens(draft: Draft) -> tuple[Specimen, ...]:
    """Return the specimens of the lines that were kept, without any zeros at their ends."""
    specimens, imaging = draft.collected.imaging.specimens, draft.imaging
    is_whole = len(imaging) == len(draft.collected.imaging.records) and not imaging.end_zeros.any()
    if is_whole or not specimens:
        return specimens
    kept = {line.number: line for line in imaging.records}
    acquired = []
    for collected, samples in specimens:
        line = kept.get(collected.number)
        if line:
            start = line.echo.first - collected.echo.first
            acquired.append(Specimen(line, samples[:, start : start + line.echo.samples]))
    return tuple(acquired)


def place_in_matrix(
    draft: Draft, acs: AcsLines | None, support: str
) -> tuple[Volume, list[Diagnostic]]:
    """Return the finished volume of a draft that has imaging lines, and any further warnings.

    Args:
        draft: The corrected lines.
        acs: The calibration lines that the volume brings, at the scanner's counters.
        support: The setting of that name, which says whether to look for an elliptical shutter.
    """
    collected = draft.collected
    encoding, readout = collected.header.encodings[0], collected.readout
    assert collected.head
    image_lines, variance = _image_lines(draft, acs)
    matrix = _matrix(
        encoding,
        collected.header.is_siemens,
        support,
        readout,
        centres_of(collected.header, collected.head),
        image_lines.counters.tobytes(),
        draft.zero_lines.tobytes(),
        variance.tobytes(),
    )
    lines = image_lines.lines.moved(matrix.shift).subset(matrix.is_resolved)
    if acs and acs.kind == "embedded":
        acs = _placed_acs(acs, matrix)
    added_phase = _placed_phase(draft.added_phase, matrix) if draft.added_phase else None
    echoes = sorted(
        {readout.used_part(echo) for echo in {line.echo for line in image_lines.records}}
    )
    kspace = SampledKspace(
        lines.averaged() if matrix.has_repeats else lines,
        matrix.sampling,
        matrix.geometry.grid,
        tuple((echo.first + np.arange(echo.samples)) / readout.length for echo in echoes),
        readout.length / readout.encoded,
        added_phase,
    )
    volume = Volume(
        collected.key,
        collected.head,
        kspace,
        matrix.geometry,
        readout,
        matrix.has_shutter,
        acs,
        _acquired_specimens(draft),
    )

    warnings, shape = list(matrix.diagnostics), matrix.sampling.mask.shape
    if shape[0] == 1 and not encoding.is_2d:
        depth = encoding.encoded.matrix[0]
        text = f"the encoded z is {depth}, but the lines lie in one partition; taken as 2D"
        warnings.append(warning("one-partition", text))
    if draft.trajectory_origin is not None:
        centre = np.array(shape) // 2 - matrix.shift
        counters = np.concatenate([draft.imaging.counters, draft.zero_lines])
        warnings += origin_warnings(draft.trajectory_origin, centre, counters, echoes[0])
    return volume, warnings
