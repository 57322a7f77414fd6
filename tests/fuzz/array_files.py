"""Fuzz the readers of array files: python -m tests.fuzz.array_files FOLDER SECONDS [FORMAT...]

Their work is mostly done in C, where atheris sees nothing, so the damage here is random. Each
format gets SECONDS under a memory cap. After a crash, the file that caused it is left in FOLDER.
"""

import faulthandler
import itertools
import os
import resource
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.io

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.conversion import open_converted
from tests.support.array_files import fastmri_header, write_cfl, write_fastmri, write_mat73

ADDRESS_SPACE = 2**31
PATIENCE_SECONDS = 20
KSPACE = (np.arange(2 * 8 * 8).reshape(2, 8, 8) + 1j).astype(np.complex64)
STRUCT = {"data": {"fov": 220.0, "kspace": KSPACE, "name": "knee"}}
WORDS = [bytes(4), b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\0\0\0\xf0", b"9999", b"-1, "]


def write_prostate(path):
    more = {"calibration_data": KSPACE[None, ..., :4], "mask": np.ones(8)}
    write_fastmri(path, KSPACE[None, None], fastmri_header(0), **more)


FORMATS = {
    "k.npy": lambda path: np.save(path, KSPACE),
    "k.npz": lambda path: np.savez(path, k=KSPACE, mask=np.ones(8)),
    "deflated.npz": lambda path: np.savez_compressed(path, k=KSPACE),
    "k.mat": lambda path: scipy.io.savemat(path, STRUCT),
    "deflated.mat": lambda path: scipy.io.savemat(path, STRUCT, do_compression=True),
    "v73.mat": lambda path: write_mat73(path, **{"data/kspace": KSPACE}),
    "k.hdr": lambda path: write_cfl(path.with_suffix(".cfl"), KSPACE[:, None]),
    "fastmri.h5": write_prostate,
}
"""How to write a valid file, by the name of the file that is then damaged."""


def read(path):
    """Return the lines that `convert` would write."""
    source = path.with_suffix(".cfl") if path.suffix == ".hdr" else path
    axes = None if source.suffix in (".cfl", ".h5") else "coil,y,x"
    with open_converted(source, axes) as scan:
        return list(scan.messages)


def damaged(valid, rng):
    """Cut the bytes short, or change a few. Those near nonzero ones are likeliest to count."""
    data = bytearray(valid)
    if rng.random() < 0.1:
        return data[: rng.integers(len(data))]
    used = np.flatnonzero(np.frombuffer(valid, np.uint8))
    for start in rng.choice(used, rng.integers(1, 4)) + rng.integers(4):
        new = WORDS[rng.integers(len(WORDS))] if rng.random() < 0.3 else rng.bytes(1)
        data[start : start + len(new)] = new
    return data


def trials(path, seed):
    """Read damaged files at `path` without end, and yield after each. Only a refusal may pass."""
    FORMATS[path.name](path)
    valid, rng = path.read_bytes(), np.random.default_rng(seed)
    while True:
        path.write_bytes(damaged(valid, rng))
        lines = []
        with suppress(ExactGrappaError):
            lines = read(path)
        assert all(np.isfinite(line.data).all() for line in lines)
        yield lines


def main(folder, seconds, *names):
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    faulthandler.enable()
    warnings.simplefilter("error")
    os.makedirs(folder, exist_ok=True)
    for name in names or FORMATS:
        deadline, runs = time.monotonic() + float(seconds), trials(Path(folder, name), seed=None)
        for count in itertools.count(1):
            faulthandler.dump_traceback_later(PATIENCE_SECONDS, exit=True)
            next(runs)
            if time.monotonic() > deadline:
                print(f"{name}: {count} files", flush=True)
                break


if __name__ == "__main__":
    main(*sys.argv[1:])
