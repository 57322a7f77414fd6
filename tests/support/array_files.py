"""Write a scan as BART and fastMRI store it."""

import h5py
import numpy as np

from tests.support.scans import STEP_Y, make_2d, position, tag


def zero_filled(scan):
    """(coil, z, y, x)."""
    kspace = np.zeros((scan.lines[0].active_channels, *scan.encoded), np.complex64)
    for line in scan.lines:
        kspace[(slice(None), *position(line))] = line.data
    return kspace


def write_cfl(path, values, sizes=None):
    sizes = " ".join(map(str, sizes or values.shape[::-1]))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes} \n# Creator\nBART\n")
    values.astype("<c8").tofile(path)
    return path


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_fastmri(path, kspace, header, **more):
    """`kspace` is (slice, coil, readout, phase)."""
    write_hdf5(path, kspace=kspace.astype(np.complex64), ismrmrd_header=header, **more)
    return path


def fastmri_header(padding):
    """Return a knee's header in small: oversampled, with a phase field of view a line off."""
    scan = make_2d((1, 28, 32), (1, 1))
    scan.vendor, scan.recon, scan.recon_fov = "SIEMENS", [1, 20, 16], [4.0, 77.0, 64.0]
    scan.limits[STEP_Y] = 0, 27 - 2 * padding, 14 - padding
    scan.tail = tag("experimentalConditions", tag("H1resonanceFrequency_Hz", 123_000_000))
    return scan.xml()
