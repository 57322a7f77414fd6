"""In an array, zeros were not acquired, in whichever volume they are. A mask is obeyed."""

import numpy as np
import pytest

from tests.support.array_files import (
    converted,
    fastmri_header,
    result,
    served,
    unflagged,
    write_fastmri,
    zero_filled,
)
from tests.support.running import assert_close
from tests.support.scans import assert_same, make_2d, make_scan, noted


@pytest.mark.parametrize("make", [make_2d, make_scan])
def test_a_fully_sampled_first_volume_does_not_decide(tmp_path, make):
    scan = unflagged(make())
    np.save(noise := tmp_path / "n.npy", np.stack([line.data for line in scan.noise], axis=1))
    np.save(path := tmp_path / "k.npy", [zero_filled(make(steps=(1, 1))), zero_filled(scan)])
    scan_path = converted(path, "slice,coil,z,y,x", "--noise", noise)
    output = result(scan_path)
    np.testing.assert_allclose(output.volumes(20)[0], 1, rtol=1e-5)
    assert_same(output, scan.run(), volume=1)
    assert_close(served(scan_path).volumes(20), output.volumes(20), 1e-5)


def test_zeros_at_the_ends_of_a_later_volumes_lines_are_not_acquired(tmp_path):
    whole = zero_filled(make_2d(steps=(1, 1)))[:, 0]
    np.save(path := tmp_path / "k.npy", [whole, whole * (np.arange(16) >= 4)])
    np.save(noise := tmp_path / "n.npy", np.hstack([line.data for line in make_2d().noise]))
    first, second = result(converted(path, "slice,coil,y,x", "--noise", noise)).volumes(400)
    assert np.median(second / first) == pytest.approx(np.sqrt(12 / 16), rel=0.03)


def stored_slice():
    """Return a (coil, readout, phase) slice at R = 2, and its mask."""
    kspace = zero_filled(make_2d((1, 28, 32)))[:, 0].swapaxes(1, 2)
    return kspace, kspace.any(axis=(0, 1))


@pytest.mark.parametrize("has_mask", [True, False])
@pytest.mark.parametrize("blank", [0, 1])
def test_a_blank_slice_does_not_stop_the_others(tmp_path, has_mask, blank):
    kspace, mask = stored_slice()
    more = {"mask": mask} if has_mask else {}
    alone = result(write_fastmri(tmp_path / "a.h5", kspace[None], fastmri_header(0), **more))
    slices = np.array([kspace * (number != blank) for number in range(3)])
    output = result(write_fastmri(tmp_path / "k.h5", slices, fastmri_header(0), **more))
    assert noted(output, f"slice {blank} is left out")
    assert len(output.series[1]) == 2
    assert_same(output, alone)


def test_a_marked_line_of_zeros_counts_as_acquired_with_a_warning(tmp_path):
    kspace, mask = stored_slice()
    mask[3] = True
    output = result(write_fastmri(tmp_path / "k.h5", kspace[None], fastmri_header(0), mask=mask))
    assert noted(output, "mask marks 1 lines")
    assert float(output.attribute("EffectiveAcceleration")) == pytest.approx(28 / mask.sum())


def test_a_mask_may_mark_the_padding_and_leave_out_a_margin(tmp_path):
    kspace, mask = stored_slice()
    kspace[..., :2] = kspace[..., 26:] = 0
    kspace[..., 2:8], mask[2:8] = np.nan, False
    output = result(write_fastmri(tmp_path / "k.h5", kspace[None], fastmri_header(2), mask=mask))
    assert not noted(output, "mask marks")
    assert float(output.attribute("EffectiveAcceleration")) == pytest.approx(18 / mask[8:26].sum())
