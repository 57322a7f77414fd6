"""Write a scan as BART, MATLAB and fastMRI store it, and read it back."""

import h5py
import ismrmrd
import numpy as np

from exact_grappa.formats.raw.scan_file import open_scan
from tests.support.commands import call
from tests.support.online import Raw, send, serving
from tests.support.running import run
from tests.support.scans import STEP_Y, changed, make_2d, position, tag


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


def unflagged(scan):
    scan.lines = [changed(line, flags=0) for line in scan.lines]
    return scan


def result(path, **settings):
    with open_scan(path) as scan:
        ismrmrd.xsd.CreateFromDocument(scan.header.xml)
        return run(scan.header.xml, scan.messages, **{"image": "complex"} | settings)


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            pairs = np.ascontiguousarray(values.T, complex).view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=pairs, compression="gzip")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def convert(source, *options):
    return call("convert", source, "-o", source.with_name("scan.h5"), *options)


def converted(path, axes, *options):
    """Convert a bare array, and return the path of the scan."""
    done = convert(path, "--axes", axes, "--force", *options)
    assert done.returncode == 0, done.stderr
    return path.with_name("scan.h5")


def served(path):
    """Send a file to a server, and return what comes back."""
    with open_scan(path) as scan, serving() as address:
        return send(address, Raw(scan.header.xml, tuple(scan.messages)))


def without_prescan(scan):
    """Return the scan as an array holds it: with neither flags nor noise lines."""
    scan.noise = []
    return unflagged(scan)
