"""The forms of a simultaneous multi-slice scan, and what its data confirm or contradict."""

from dataclasses import replace

import numpy as np
import pytest

from exact_grappa.calibration.fit.slice_calibration import slice_lines
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support import twix
from tests.support.multiband import Stack, slices_and_diagnostics
from tests.support.running import assert_close, run
from tests.support.scans import BOTH, ONLY, changed, ifft, make_scan, noted
from tests.support.siemens import measurement

PLAIN = Stack(step=2)
UNFLAGGED = replace(PLAIN, flagged=False)


def clean(stack, **header):
    return stack.scan(stack.references() + stack.volume(), **header)


def taken_in(scan, **settings):
    """Return each slice as it is about to be fitted, and the warnings."""
    slices, diagnostics = slices_and_diagnostics(scan, **settings)
    return slices, [str(warning) for warning in diagnostics.warnings]


def samples(lines):
    return lines.slab(slice(None))[:, lines.positions[:, 1].argsort()]


def assert_plain(scan, held=False, **settings):
    """Check each slice's lines and reference, found by its position, against the truth."""
    slices, warnings = taken_in(scan, **settings)
    assert [chosen.volume.key.slice for chosen in slices] == list(range(6))
    slices.sort(key=lambda chosen: chosen.volume.head.position[2])
    for at, chosen in enumerate(slices):
        assert chosen.volume.head.position[2] == pytest.approx(100 * PLAIN.heights[at], abs=1e-4)
        others = (PLAIN.blipped(other, j - at // 2) for j, other in enumerate(PLAIN.groups[at % 2]))
        lines = slice_lines(chosen.volume.kspace, chosen.acs_for_fit, None)
        assert_close(samples(lines), ifft(sum(others), (2,)).T[:, PLAIN.mask], 1e-5)
        assert_close(
            samples(chosen.acs.lines), ifft(PLAIN.kspace[at], (2,)).T[:, PLAIN.central], 1e-5
        )
    assert ["may be rolled" in text for text in warnings] == [True] * held


def found(scan, **settings):
    """Return the groups, the shift and the warnings."""
    slices, warnings = taken_in(scan, **settings)
    return sorted({each.acs.slices for each in slices}), slices[0].acs.fov_shift, warnings


def refused(scan, cause, **settings):
    with pytest.raises(ExactGrappaError, match=cause):
        found(scan, **settings)


def test_each_slice_is_its_single_band_image():
    stack = replace(PLAIN, step=1)
    output, alone = stack.scan().run(), stack.single_band().run()
    assert_close(output.volumes(1), alone.volumes(1), 0.05)
    for ours, theirs in zip(output.series[400], alone.series[400], strict=True):
        assert (ours.slice, ours.position[:]) == (theirs.slice, theirs.position[:])
    names = "Multiband", "SliceGroup", "FovShift", "Calibration"
    assert [output.attribute(name) for name in names] == ["3", "0,2,4", "1/3", "single-band"]


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("flagged", [False, True])
def test_both_vendors_conventions(held, flagged):
    stack = replace(PLAIN, held=held, flagged=flagged, order=(1, 3, 5, 0, 2, 4))
    assert_plain(clean(stack), held)


def _references_last_to_first():
    stack = replace(UNFLAGGED, order=(0, 1, 2, 3, 4, 5))
    return stack.references()[::-1] + stack.volume()


def _line_by_line():
    passes = UNFLAGGED.references(), PLAIN.volume()
    return [a for lines in passes for a in sorted(lines, key=lambda a: a.idx.kspace_encode_step_1)]


def _lattice_flagged_as_imaging_too():
    on_lattice = (PLAIN.mask[a.idx.kspace_encode_step_1] for a in PLAIN.references())
    flags = (BOTH if on else ONLY for on in on_lattice)
    return [
        changed(a, flags=f) for a, f in zip(PLAIN.references(), flags, strict=True)
    ] + PLAIN.volume()


def _undersampled_references_after_an_acs():
    passes = (PLAIN.lines(PLAIN.kspace[at], PLAIN.mask, at) for at in range(6))
    return PLAIN.references() + [line for lines in passes for line in lines] + PLAIN.volume()


FORMS = [
    _references_last_to_first,
    _line_by_line,
    _lattice_flagged_as_imaging_too,
    _undersampled_references_after_an_acs,
    lambda: UNFLAGGED.references() + PLAIN.volume(repetition=1),
    lambda: UNFLAGGED.references() + PLAIN.volume(set=1),
    lambda: [changed(a, encoding_space_ref=1) for a in UNFLAGGED.references()] + PLAIN.volume(),
    lambda: PLAIN.references() + PLAIN.volume(repetition=3),
    lambda: (
        [changed(a, y=a.idx.kspace_encode_step_1 - 4) for a in PLAIN.references()] + PLAIN.volume()
    ),
    lambda: (
        PLAIN.references()
        + [changed(a, slice=1 - a.idx.slice, position=(1, 2, 0)) for a in PLAIN.volume()]
    ),
]


@pytest.mark.parametrize("lines", FORMS)
def test_other_forms_of_the_same_samples(lines):
    assert_plain(PLAIN.scan(lines()))


def test_settings_stand_in_for_the_header():
    scan = clean(replace(PLAIN, held=True), multiband_factor=None, deltaKz=None)
    assert_plain(scan, held=True, multiband=3, fov_shift="1/3")
    assert "may be rolled" in found(scan, multiband=3)[2][0]
    assert "set multiband=3" in taken_in(scan)[1][-1]
    assert len(taken_in(clean(PLAIN), multiband="off")[0]) == 2


@pytest.mark.parametrize("shift", [1 / 2, -1 / 3, 1 / 4, 2 / 5])
def test_the_data_give_a_shift_that_the_references_lack(shift):
    scan = replace(PLAIN, shift=shift, start=1, signal=100).scan(deltaKz=None)
    assert found(scan) == ([(0, 2, 4), (1, 3, 5)], pytest.approx(shift), [])


def test_the_data_give_the_groups():
    scan = PLAIN.scan(PLAIN.references() + PLAIN.volume(groups=[(0, 1, 2), (3, 4, 5)]))
    assert found(scan)[0] == [(0, 1, 2), (3, 4, 5)]


def test_references_of_another_scale_and_phase_still_match():
    lines = [changed(a, 0.3 * 1j**a.idx.slice * a.data) for a in PLAIN.references()]
    assert found(PLAIN.scan(lines + PLAIN.volume())) == ([(0, 2, 4), (1, 3, 5)], 1 / 3, [])


def test_a_contradicted_shift_is_refused_and_a_setting_mends_it():
    scan = PLAIN.scan(deltaKz=-1 / 3)
    refused(scan, "the header gives a CAIPI shift of -1/3.* set fov_shift=1/3")
    refused(PLAIN.scan(), "fov_shift gives a CAIPI shift of 1/2", fov_shift=0.5)
    assert found(scan, fov_shift="1/3")[1:] == (1 / 3, [])
    assert "with 1/3, which is used" in found(PLAIN.scan(deltaKz=0))[2][0]


@pytest.mark.parametrize(
    "members",
    [
        [[(0, 0), (2, 1), (5, 2)], [(1, 0), (3, 1), (4, 2)]],
        [[(0, 0), (2, 1), (4, 1)], [(1, 0), (3, 1), (5, 1)]],
        [[(0, 0)], [(1, 0)]],
        [[(0, 0), (2, 1), (4, 2)]] * 2,
    ],
    ids=["mixed groups", "uneven shifts", "one slice", "one group twice"],
)
def test_collapsed_lines_that_no_sum_matches_are_refused(members):
    sums = (sum(PLAIN.blipped(*each) for each in group) for group in members)
    lines = [a for at, kspace in enumerate(sums) for a in PLAIN.lines(kspace, PLAIN.mask, at)]
    refused(PLAIN.scan(PLAIN.references() + lines), "no groups of 3 .* match the collapsed lines")


def test_references_of_other_coils_are_refused():
    lines = [changed(a, a.data[::-1].conj()) for a in PLAIN.references()]
    refused(PLAIN.scan(lines + PLAIN.volume()), "no groups of 3")


def test_other_faults():
    refused(PLAIN.scan(), "factor is 2, .* set multiband=3", multiband=2)
    refused(PLAIN.scan(PLAIN.volume() + PLAIN.volume(repetition=1)), "set multiband=off")
    refused(PLAIN.single_band(), "set multiband=off", multiband=3)
    uneven = PLAIN.lines(PLAIN.collapsed((0, 2, 4)), PLAIN.mask | (PLAIN.ky == 1), 0)
    refused(PLAIN.scan(PLAIN.references() + uneven + PLAIN.volume()[12:]), "unevenly spaced")
    refused(make_scan(), "only in 2D", multiband=2)
    with pytest.raises(UsageError, match="undersample"):
        found(PLAIN.scan(), undersample="2x1")


def test_a_collapsed_volume_that_is_cut_short_loses_each_of_its_slices():
    lines = PLAIN.references() + PLAIN.volume() + PLAIN.volume(repetition=1)[:15]
    slices, warnings = taken_in(PLAIN.scan(lines))
    assert [chosen.volume.key.slice for chosen in slices[6:]] == [0, 2, 4]
    assert [text.partition(" is left out")[0] for text in warnings] == [
        f"repetition 1, slice {at}" for at in (1, 3, 5)
    ]


def test_slices_move_with_their_collapsed_lines():
    moved = [changed(a, position=(5, 2, a.position[2] + 1)) for a in PLAIN.volume(repetition=1)]
    slices, _ = taken_in(PLAIN.scan(PLAIN.references() + PLAIN.volume() + moved))
    positions = np.array([chosen.volume.head.position[:] for chosen in slices])
    np.testing.assert_allclose(positions[6:] - positions[:6], [[4, 0, 1]] * 6, atol=1e-4)


@pytest.mark.parametrize(
    ("stack", "listed", "derived"),
    [
        ({"shift": -1 / 3}, {"lMultiBandFactor": 2, "lFOVShiftFactor": 3}, {}),
        ({"held": True, "flagged": False}, {}, {"alICEProgramPara": (0,) * 11 + (2, 0, 0, 3)}),
    ],
    ids=["product", "CMRR"],
)
def test_a_dat(tmp_path, stack, listed, derived):
    """Its samples are conjugated on arrival, which turns the shift's sign."""
    stack = Stack(slices=4, factor=2, coils=4, **stack)
    scans = [stack.scan(), replace(stack, held=False, flagged=True).single_band()]
    for scan in scans:
        scan.lines = [changed(a, position=(0, -a.position[2], 0)) for a in scan.lines]
    own, alone = map(measurement, scans)
    own.listed |= {f"sSliceAcceleration.{name}": value for name, value in listed.items()}
    own.listed["tSequenceFileName"] = '"cmrr_mbep2d"' if derived else '"ep2d"'
    own.derived |= derived
    outputs = []
    for each in own, alone:
        with open_scan(twix.write_dat(tmp_path / f"{len(outputs)}.dat", each)) as opened:
            outputs.append(run(opened.header.xml, opened.messages))
    images, alone = (output.volumes(1) for output in outputs)
    assert np.linalg.norm(images - alone) < 0.1 * np.linalg.norm(alone)
    assert outputs[0].attribute("FovShift") == ("1/3" if derived else "-1/3")
    assert noted(outputs[0], "may be rolled") == bool(derived)
    assert noted(outputs[0], "set fov_shift=-1/3") == bool(derived)
