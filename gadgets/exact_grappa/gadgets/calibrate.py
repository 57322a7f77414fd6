"""The `calibrate` gadget: buffers k-space, and fixes each volume's weights and combination."""

import math
from collections.abc import Iterable, Iterator

from exact_grappa.calibration.attributes import volume_attributes
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.intake import Intake, PendingVolume
from exact_grappa.calibration.rehearsal import FitInputs, adopt
from exact_grappa.calibration.weighting import filtered_lines, weighted_model
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import in_parallel, width_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.mrd.images import Template

_WIDTHS_IN_A_BATCH = 4


def _fitted(pending: PendingVolume) -> tuple[Model, Lines]:
    """Return a volume's model, and its compressed and filtered lines."""
    volume, acs, calibration = pending.volume, pending.acs, pending.calibration
    holds_acs = acs.kind in ("embedded", "centre") and not pending.reused
    if pending.rehearsal:
        inputs = FitInputs.of(volume, acs.lines, holds_acs, pending.noise)
        adopt(pending.rehearsal, calibration, inputs)
    lines = volume.lines.mixed(calibration.compression)
    model = calibration.model(volume.sampling, pending.noise, lines, holds_acs)
    model = weighted_model(model, pending)
    return model, filtered_lines(lines, model, pending)


def _message(
    pending: PendingVolume,
    fitted: tuple[Model, Lines],
    intake: Intake,
    index: int,
    context: Context,
) -> CalibratedVolume:
    template = Template.of(pending.volume, index, volume_attributes(pending, fitted[0], intake))
    return CalibratedVolume(*fitted, template, context.properties)


def fit_volume(
    pending: PendingVolume, intake: Intake, index: int, context: Context
) -> CalibratedVolume:
    """Fit one volume's model. `index` counts the volumes from 1."""
    return _message(pending, _fitted(pending), intake, index, context)


def _attempt(pending: PendingVolume) -> tuple[Model, Lines] | ExactGrappaError:
    try:
        return _fitted(pending)
    except ExactGrappaError as error:
        return error


def _batches(arrivals: Iterable[PendingVolume | None]) -> Iterator[list[PendingVolume]]:
    """Gather small volumes that are at hand together, and whose fits are independent."""
    batch: list[PendingVolume] = []
    for pending in arrivals:
        if batch and (
            not pending or any(pending.calibration.follows(b.calibration) for b in batch)
        ):
            yield batch
            batch = []
        if pending:
            batch.append(pending)
            width = width_for(
                8 * pending.volume.lines.coils * math.prod(pending.volume.geometry.shape)
            )
            del pending  # A volume must not stay in memory while the next one is read.
            if width == 1 or len(batch) >= _WIDTHS_IN_A_BATCH * width:
                yield batch
                batch = []


def _calibrated(
    messages: Iterable[object], intake: Intake, context: Context
) -> Iterator[CalibratedVolume]:
    index = 0
    for batch in _batches(intake.arrivals(messages)):
        # Handing a repetition to another thread would cost more than looking up its model.
        new = any(not pending.calibration.is_fitted for pending in batch)
        results = in_parallel("slices", _attempt, batch) if new else map(_attempt, batch)
        for pending, fitted in zip(batch, results, strict=True):
            if isinstance(fitted, ExactGrappaError):
                intake.reject(pending.volume, fitted)
            else:
                index += 1
                yield _message(pending, fitted, intake, index, context)
            del pending, fitted
        del batch, results


def calibrate(messages: Iterable[object], context: Context) -> Iterator[CalibratedVolume]:
    """Turn acquisitions into calibrated volumes."""
    intake = Intake(context)
    with intake.rehearsals.running():
        yield from _calibrated(messages, intake, context)
