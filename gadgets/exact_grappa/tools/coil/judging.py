"""Judge a coil: find the object, and try each pattern on every slice by SENSE and by GRAPPA."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Diagnostic, Report, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import parse_settings
from exact_grappa.common.threads import Progress
from exact_grappa.core.arrays import Bools, Reals, safe_divide
from exact_grappa.core.foreground import MapSummary
from exact_grappa.formats.results.mask import Mask
from exact_grappa.mrd.scan_details import ScanDetails
from exact_grappa.tools.coil.channels import Channels
from exact_grappa.tools.coil.coil_volume import CoilVolume
from exact_grappa.tools.coil.outline import find_objects
from exact_grappa.tools.coil.patterns import NamedLattice
from exact_grappa.tools.coil.region import Region, find_region
from exact_grappa.tools.coil.verdict import Trial, Unfolded, Verdict, View


def judge_coil(
    chosen: Sequence[ChosenVolume],
    context: Context,
    patterns: Sequence[NamedLattice],
    mask: Mask | None = None,
    progress: Progress | None = None,
) -> Verdict:
    """Return the figures and the maps of a coil.

    Args:
        chosen: A fully sampled volume of each slice or slab.
        context: The scan's header and settings. Warnings are added to its diagnostics.
        patterns: The patterns to try.
        mask: Chooses the voxels of the figures. The whole object is unfolded all the same.
        progress: Is told of each pattern.

    Raises:
        ExactGrappaError: The scan shows no object, or the mask does not fit it.
    """
    settings, report = parse_settings(context.properties), context.diagnostics.add
    volumes = [CoilVolume(volume, settings) for volume in chosen]
    context.diagnostics.extend(found for volume in volumes for found in volume.warnings)
    images, noise = np.array([(volume.image, volume.noise) for volume in volumes]).swapaxes(0, 1)
    objects = find_objects(images, noise, volumes[0].is_zero_filled)
    inside = np.array(list(map(CoilVolume.on_image_grid, volumes, objects)))
    if not inside.any():
        raise ExactGrappaError(
            "no object stands out from the noise; scan a phantom, and check the noise measurement"
        )
    table_offset = ScanDetails(context.header.xml).table_offset
    region = find_region(volumes, inside, mask, table_offset, report)
    shown = volumes[region.shown_volume]
    channels = Channels.of(chosen, shown.chosen.noise.covariance, context.header.coil_labels)
    _report_channels(channels, report)
    _report_oversampling(shown, report)

    trials = _Trials(volumes, objects, region, channels.live, report)
    sense, grappa = [], []
    for done, pattern in enumerate(patterns):
        if progress:
            progress("patterns", done, len(patterns))
        sense.append(trials.sense(pattern))
        # Regularization would give GRAPPA a low g even where the coil cannot tell the voxels apart.
        can_unfold = sense[-1].unfolded is not None
        grappa.append(trials.grappa(pattern) if can_unfold else replace(sense[-1], method="grappa"))

    snr = np.array(list(map(CoilVolume.on_image_grid, volumes, safe_divide(images, noise))))
    return Verdict(
        sense=sense,
        grappa=grappa,
        channels=channels,
        noise_source=shown.chosen.noise.source,
        view=_view(shown, region, inside, snr),
        covers=_covers(region),
        voxels=int(region.voxels.sum()),
        mean_snr=float(snr[region.voxels].mean(dtype=float)),
        acs=settings.acs,
    )


@dataclass(frozen=True, eq=False)
class _Trials:
    """Tries patterns on all slices. `objects` has the object of each, before any cropping."""

    volumes: list[CoilVolume]
    objects: list[Bools]
    region: Region
    live_channels: int
    report: Report

    def sense(self, pattern: NamedLattice) -> Trial:
        if pattern.acceleration > self.live_channels:
            failure = f"R = {pattern.acceleration} exceeds the live channels, {self.live_channels}"
            return Trial("sense", pattern, failure=failure)
        maps = {i: self.volumes[i].sense(pattern, self.objects[i]) for i in self._covered()}
        values, plane = self._values_and_plane(maps)
        singular = np.isinf(values).sum()
        if singular:
            failure = f"the matrix is singular in {singular} of {len(values)} voxels"
            return Trial("sense", pattern, failure=failure)
        return Trial("sense", pattern, Unfolded(MapSummary.of(values), plane, pattern.acceleration))

    def grappa(self, pattern: NamedLattice) -> Trial:
        def report(diagnostic: Diagnostic) -> None:
            self.report(replace(diagnostic, text=f"GRAPPA at {pattern.name}: {diagnostic.text}"))

        try:
            maps = {i: self.volumes[i].grappa(pattern, report) for i in self._covered()}
        except ExactGrappaError as error:
            return Trial("grappa", pattern, failure=str(error))
        values, plane = self._values_and_plane({i: found.gfactor for i, found in maps.items()})
        responses, _ = self._values_and_plane({i: found.response for i, found in maps.items()})
        acceleration = maps[self.region.shown_volume].acceleration
        response = float(responses.mean(dtype=float))
        return Trial(
            "grappa", pattern, Unfolded(MapSummary.of(values), plane, acceleration, response)
        )

    def _covered(self) -> list[int]:
        """List the volumes that the figures have voxels of."""
        return [index for index, voxels in enumerate(self.region.voxels) if voxels.any()]

    def _values_and_plane(self, maps: dict[int, Reals]) -> tuple[Reals, Reals]:
        """Return the region's voxels and the pictured plane, given the maps by volume."""
        cropped = {index: self.volumes[index].on_image_grid(maps[index]) for index in maps}
        values = np.concatenate([cropped[index][self.region.voxels[index]] for index in maps])
        return values, self.region.shown_plane(cropped[self.region.shown_volume])


def _report_channels(channels: Channels, report: Report) -> None:
    if channels.is_dead.all():
        raise ExactGrappaError(
            "no channel has signal above its noise at the centre of k-space; scan a phantom, and "
            "check the noise measurement"
        )
    if channels.is_dead.any():
        numbers = ", ".join(str(index + 1) for index in np.flatnonzero(channels.is_dead))
        text = f"these channels, counted from 1, have no signal or no noise: {numbers}"
        report(warning("dead-channels", text))


def _report_oversampling(volume: CoilVolume, report: Report) -> None:
    grid = volume.chosen.volume.geometry.grid
    for name, axis in (("y", grid.y), ("z", grid.z)):
        if axis.padded > axis.size:
            text = (
                f"the scan is oversampled along {name} by {axis.padded / axis.size - 1:.0%}. The "
                "patterns fold that larger field of view, as a scanner's would, which lowers g"
            )
            report(note("folds-oversampled-fov", text))


def _view(shown: CoilVolume, region: Region, inside: Bools, snr: Reals) -> View:
    volume = shown.chosen.volume
    size_z, size_y, size_x = np.divide(volume.geometry.fov, volume.geometry.shape)
    is_one_of_several = len(inside) > 1
    if region.shown_x is None:
        second_axis, width = "x, the readout", size_x
        name = f"slice {volume.key.slice}" if is_one_of_several else "the slice"
    else:
        second_axis, width = "z", size_z
        name = f"the plane x = {region.shown_x}"
        if is_one_of_several:
            name += f" of slab {volume.key.slice}"
    index = region.shown_volume
    return View(
        name=name,
        second_axis=second_axis,
        aspect=float(size_y / width) if size_y > 0 and width > 0 else 1,
        inside=region.shown_plane(inside[index]),
        roi=region.shown_plane(region.voxels[index]) if region.is_roi else None,
        snr=region.shown_plane(snr[index]),
    )


def _covers(region: Region) -> str:
    total, covered = len(region.voxels), region.voxels.any(axis=(1, 2, 3)).sum()
    is_2d = region.shown_x is None
    if total == 1 and region.voxels.shape[-1] == 1:
        where = "the ky-kz plane"
    elif total == 1:
        where = "the slice" if is_2d else "the 3D volume"
    else:
        count = f"all {total}" if covered == total else f"{covered} of {total}"
        where = f"{count} {'slices' if is_2d else 'slabs'}"
    return f"{'the ROI' if region.is_roi else 'the object'} in {where}"
