"""Fuzz the reader of Siemens files: python -m tests.fuzz.dat FOLDER SECONDS

Random bytes seldom hit a field that matters, so the damage aims at the protocol's values, the table
of measurements and the heads of the lines. FOLDER keeps each file that gives a finding.
"""

import re
import resource
import struct
import sys
import time
import tracemalloc
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from tests.support import twix
from tests.support.commands import call
from tests.support.scans import make_2d, make_scan
from tests.support.siemens import ELEMENTS, adjustment, as_siemens, measurement

ADDRESS_SPACE = 3 * 2**30
MOST_BYTES = 2**26
"""The memory that one of these files, of at most 0.2 MB, may make a command take."""
VALUES = "-1", "0", "1", "2", "3", "nan", "1e11", "1e400", "4096", "65535", "0x8", "", '"', "{", "}"
WORDS = 0, 1, 2, 127, 128, 129, 255, 4096, 2**15, 2**16 - 1


def seeds(folder):
    """Yield the bytes of small files that between them use all the reader's parts."""
    for vb, shape in [(True, None), (False, None), (False, (6, 8, 8))]:
        scan = as_siemens(make_scan(shape, (1, 2), (6, 5)) if shape else make_2d())
        own = measurement(scan, vb)
        own.listed |= {"lContrasts": 2, "sSliceAcceleration.lMultiBandFactor": 1}
        own.listed |= {"tSequenceFileName": '"pulseq"', "sSliceArray.lSize": 1}
        own.derived |= {"alRegridRampupTime": 0, "alRegridMode": 1, "lGlobalTablePosTra": 12}
        # Blanks leave room for a damaged value that is longer than the true one.
        own.listed = {name: f"{value!s:8}" for name, value in own.listed.items()}
        own.derived = {
            n: (v, *" " * 4) if isinstance(v, int) else v for n, v in own.derived.items()
        }
        own.config = twix.gain_lists([(name, 2 + 1j) for name in ELEMENTS])
        own.lines[4:7] = [replace(line, bits=line.bits | twix.GAIN) for line in own.lines[4:7]]
        measurements = [own] if vb else [adjustment(scan), own]
        yield twix.write_dat(folder / "seed.dat", *measurements, vb=vb).read_bytes()


def _head_fields(raw):
    """Return the offsets of the lines' flags, found by the 4 channels that follow them."""
    return [match.start() - 8 for match in re.finditer(rb"[\x08\x10]\0\x04\0", raw)]


def damaged(raw, rng):
    """Return a file with a few faults."""
    changed, heads = bytearray(raw), _head_fields(raw)
    values = list(re.finditer(rb'(?<=\t = \t).+|(?<="true"\n).+|(?<=\{ )[\d.]+', raw))
    for _ in range(rng.integers(1, 5)):
        kind = rng.integers(6)
        if kind == 0:
            start, end = values[rng.integers(len(values))].span()
            changed[start:end] = rng.choice(VALUES).encode().ljust(end - start)[: end - start]
        elif kind == 1:  # The same flag on one line, or on many.
            bit = int(rng.integers(64))
            for head in rng.choice(heads, rng.choice([1, len(heads)])):
                changed[head + bit // 8] ^= 1 << bit % 8
        elif kind == 2:  # The same size, counter or position on one line, or on many.
            field, word = 2 * rng.integers(46), rng.choice(WORDS)
            for head in rng.choice(heads, rng.choice([1, len(heads)])):
                struct.pack_into("<H", changed, head + field, word)
        elif kind == 3:
            struct.pack_into("<H", changed, 2 * rng.integers(100), rng.choice(WORDS))
        else:
            start = rng.integers(len(raw) - 8)
            changed[start : start + 8] = rng.bytes(8)
    return bytes(changed[: rng.integers(len(raw))] if rng.random() < 0.05 else changed)


def check(data, folder, command):
    """Run `convert` or `replay`. It must write its file, or refuse clearly and leave nothing."""
    source, out = folder / "damaged.dat", folder / "out"
    source.write_bytes(data)
    out.mkdir(exist_ok=True)
    for earlier in out.iterdir():
        earlier.unlink()
    done = call(command, source, "-o", out / "a.h5")
    assert done.returncode in (0, 1), done.stderr
    assert not re.search("unexpected|out of memory|Warning|Doe", done.stderr), done.stderr
    assert [path.name for path in out.iterdir()] == ([] if done.returncode else ["a.h5"])
    return done.returncode


def check_memory(data, folder, command):
    """Run `check`, and measure the memory that it takes."""
    tracemalloc.start()
    try:
        check(data, folder, command)
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES, "too much memory"
    finally:
        tracemalloc.stop()


def main(folder, seconds):
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    warnings.simplefilter("error")
    folder.mkdir(parents=True, exist_ok=True)
    files, rng = list(seeds(folder)), np.random.default_rng()
    count, end = 0, time.monotonic() + seconds
    while time.monotonic() < end:
        count += 1
        data = damaged(files[count % len(files)], rng)
        try:
            if count % 8:  # Measuring the memory makes a run several times slower.
                check(data, folder, "replay")
            else:
                check_memory(data, folder, "replay" if count % 16 else "convert")
        except AssertionError as finding:
            (folder / f"finding-{count}.dat").write_bytes(data)
            print(count, str(finding).strip()[-300:], flush=True)
    print(count, "files")


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
