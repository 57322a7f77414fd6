"""An array that is not what its axes say gets a message that names the cause, on every route."""

import re

import numpy as np
import pytest

import exact_grappa
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.array_files import (
    convert,
    converted,
    fastmri_header,
    served,
    write_cfl,
    write_fastmri,
    zero_filled,
)
from tests.support.commands import call, names_in
from tests.support.running import shared
from tests.support.scans import ifft, make_2d, make_scan, noted

FLAT = zero_filled(make_2d((1, 28, 32)))
VOLUME = zero_filled(make_scan((12, 16, 20), (1, 2)))
CAIPI = zero_filled(make_scan((12, 16, 20), shift=1))
FAULTS = {
    "hybrid space": lambda kspace: ifft(kspace, (3,)),
    "image space": lambda kspace: ifft(kspace, (1, 2, 3)),
    "fftshift": lambda kspace: np.fft.ifftshift(kspace, (1, 2, 3)),
}


@pytest.mark.parametrize("kspace", [FLAT, CAIPI], ids=["2D", "3D"])
@pytest.mark.parametrize("cause", FAULTS)
def test_the_cause_is_named(tmp_path, kspace, cause):
    wrong = FAULTS[cause](kspace)
    np.save(path := tmp_path / "k.npy", [0 * wrong, 0 * wrong, wrong])
    assert cause in convert(path, "--axes", "slice,coil,z,y,x").stderr
    cfl = write_cfl(tmp_path / "k.cfl", wrong)
    assert cause in call("replay", cfl, "-o", tmp_path / "out.h5").stderr
    with pytest.warns(exact_grappa.ExactGrappaWarning) as caught:
        exact_grappa.fit(wrong, calibration=kspace[:, :, 5:-5], covariance=np.eye(4))
    assert cause in str(caught[0].message)


def test_the_warning_survives_conversion_and_reaches_a_client(tmp_path):
    np.save(path := tmp_path / "k.npy", ifft(FLAT, (3,)))
    assert noted(served(converted(path, "coil,z,y,x")), "hybrid space")


@pytest.mark.parametrize(
    ("kspace", "axes", "right_axes"),
    [
        (FLAT[:, 0].swapaxes(1, 2), "coil,y,x", "coil,x,y"),
        (VOLUME.swapaxes(2, 3), "coil,z,y,x", "coil,z,x,y"),
        (CAIPI.swapaxes(1, 3), "coil,z,y,x", "coil,x,y,z"),
        (CAIPI[..., 10], "coil,y,x", "coil,y,z"),
    ],
)
def test_gaps_along_x_are_refused_with_the_axes_that_work(tmp_path, kspace, axes, right_axes):
    np.save(path := tmp_path / "k.npy", kspace)
    done = convert(path, "--axes", axes)
    assert (done.returncode, names_in(tmp_path)) == (1, ["k.npy"])
    assert re.findall(r"--axes (\S+)", done.stderr) == [right_axes]
    assert convert(path, "--axes", right_axes).stderr == ""


def test_gaps_along_the_readout_of_other_formats_are_refused(tmp_path):
    assert (
        "bart transpose 0 1" in convert(write_cfl(tmp_path / "k.cfl", FLAT.swapaxes(2, 3))).stderr
    )
    swapped = write_fastmri(tmp_path / "k.h5", FLAT.swapaxes(0, 1), fastmri_header(0))
    assert "must be (readout, phase)" in convert(swapped).stderr


@pytest.mark.parametrize("name", ["brain_kykz.cfl", "folded.cfl"])
def test_real_arrays_are_not_suspected(name):
    with open_scan(shared(f"data/{name}")) as scan:
        assert scan.header.diagnostics == ()
