"""Nothing depends on how lines fall into blocks."""

import io
import socket
import weakref

import ismrmrd
import numpy as np
import pytest

from exact_grappa.assembly import hybrid_lines
from exact_grappa.assembly.collection import line_buffer
from exact_grappa.assembly.collection.collected import FinishedVolumes
from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.mrd import wire
from exact_grappa.mrd.block import Block, one_by_one
from exact_grappa.mrd.header import parse_header
from tests.support.running import run
from tests.support.scans import ONLY, REVERSE, bit, changed, make_2d, make_scan

NAVIGATOR = bit(ismrmrd.ACQ_IS_NAVIGATION_DATA)


def as_bytes(lines):
    return b"".join(b"\xf0\3" + line.to_bytes() for line in lines)


class Trickle(io.BytesIO):
    """A stream whose bytes arrive in portions of up to `most`."""

    def __init__(self, data, most):
        super().__init__(data)
        self._most, self._rng = most, np.random.default_rng(0)

    def read(self, size):
        return super().read(min(size, self._rng.integers(self._most // 2, self._most)))


def in_blocks(lines, most_bytes=2**24):
    reader = wire.BlockReader(Trickle(as_bytes(lines) + b"\4\0", most_bytes))
    while not wire.is_close(block := reader.message_or_block()):
        yield block


def repeated(scan, slices=2, repetitions=3):
    """Only the first repetition has calibration lines. Each line has samples of its own."""
    rng = np.random.default_rng(0)
    scan.lines = [
        changed(
            line,
            line.data + rng.standard_normal(line.data.shape).astype(np.complex64),
            slice=slice_,
            repetition=repetition,
            flags=0 if repetition else line.flags,
        )
        for repetition in range(repetitions)
        for slice_ in range(slices)
        for line in scan.lines
        if not (repetition and line.flags & ONLY)
    ]
    return scan


def interleaved():
    scan = repeated(make_2d())
    scan.lines.sort(key=lambda line: (line.idx.repetition, line.idx.kspace_encode_step_1))
    return scan


def oversampled_without_noise():
    scan = repeated(make_2d((1, 24, 32)))
    scan.recon[2], scan.recon_fov[2], scan.noise = 16, scan.recon_fov[2] / 2, []
    return scan


def untidy():
    """Late noise, late flags, navigators, copies of sent lines, and reversed lines."""
    scan = repeated(make_2d(acs=(1, 25)), slices=1)
    lines = [changed(line, flags=0) for line in scan.lines]
    lines[3:6] = [changed(line, flags=REVERSE, center_sample=7) for line in lines[3:6]]
    lines[30] = changed(lines[30], flags=ONLY)
    navigators = [changed(line, flags=NAVIGATOR) for line in lines[26:29]]
    noise = [changed(line, repetition=1) for line in scan.noise]
    scan.lines, scan.noise = lines[:26] + navigators + noise + lines[:4] + lines[26:], []
    return scan


@pytest.mark.parametrize(
    "make", [lambda: repeated(make_scan(), 1, 2), interleaved, oversampled_without_noise, untidy]
)
def test_the_result_is_the_same_to_the_bit(make, monkeypatch):
    monkeypatch.setattr(line_buffer, "_PIECE_BYTES", 5000)
    monkeypatch.setattr(line_buffer, "_LEAST_EARLY_BYTES", 1500)
    monkeypatch.setattr(line_buffer, "_MOST_SPECIMENS", 8)
    monkeypatch.setattr(hybrid_lines, "_SMALL_RUN_BYTES", 2000)
    scan = make()
    expected = run(scan.xml(), scan.acquisitions(), threads=1)
    for most_bytes in (6000, 2**24):
        blocks = list(in_blocks(scan.acquisitions(), most_bytes))
        assert max(map(len, blocks)) > 2
        output = run(scan.xml(), blocks, threads=1)
        assert output.notes == expected.notes
        for series, images in expected.series.items():
            assert [i.to_bytes() for i in output.series[series]] == [i.to_bytes() for i in images]


def collected(scan, messages, limit=2**30):
    """Yield the repetition and the slice of the volumes that finish together."""
    for event in Collector(parse_header(scan.xml()), Settings(), limit, print).collect(messages):
        if isinstance(event, FinishedVolumes):
            yield [volume.key[:2] for volume in event.volumes]


def test_the_block_that_begins_a_repetition_finishes_the_last():
    scan, read = repeated(make_2d()), []

    def blocks():
        for block in in_blocks(scan.lines):
            read.append(block)
            yield block
        read.append("end")

    finished = [(len(read), keys) for keys in collected(scan, blocks())]
    assert finished == [(2, [(0, 0), (0, 1)]), (3, [(1, 0), (1, 1)]), (4, [(2, 0), (2, 1)])]
    assert read[3] == "end"


def test_the_buffer_limit_is_that_of_single_lines():
    scan = repeated(make_2d(), slices=1)

    def fits(messages, limit):
        try:
            return bool(list(collected(scan, messages, limit)))
        except ExactGrappaError as error:
            assert "buffered k-space" in str(error)
            return False

    limits = range(20_000, 32_000, 1000)
    expected = [fits(scan.lines, limit) for limit in limits]
    assert any(expected) and not all(expected)
    assert [fits(in_blocks(scan.lines), limit) for limit in limits] == expected


@pytest.mark.parametrize("flags", [0, ONLY, bit(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)])
def test_a_line_does_not_keep_its_block_in_memory(flags):
    scan = oversampled_without_noise()
    line = scan.lines[0]
    freed = []

    def messages():
        (block,) = in_blocks([changed(line, flags=flags), *[changed(line, flags=NAVIGATOR)] * 9])
        memory = weakref.ref(block.data.base)
        yield block
        del block
        yield scan.lines[1]  # The collector's loop moves on from the block only now.
        freed.append(memory() is None)

    assert list(collected(scan, messages())) == [[(0, 0)]]
    assert freed == [True]


def test_blocks_hold_the_lines_and_are_sent_as_them():
    lines = untidy().lines
    lines[8:11] = [changed(line, trajectory=np.arange(32.0).reshape(16, 2)) for line in lines[8:11]]
    lines[12:14] = [changed(line, line.data[:, :0]) for line in lines[12:14]]
    blocks, sent = list(in_blocks(lines)), []
    assert as_bytes(one_by_one(blocks)) == as_bytes(lines)
    for block in blocks:
        wire.write_message(sent.append, block)
    assert b"".join(sent) == as_bytes(lines)


def test_no_line_waits_for_the_next():
    lines = make_2d().lines[:4]
    data = as_bytes(lines)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        peer = Peer(ours, "the client", 10)
        theirs.sendall(data[:-1])
        assert isinstance(block := peer.receive(blocks=True), Block) and len(block) == 3
        theirs.sendall(data[-1:])
        assert as_bytes(one_by_one([block, peer.receive(blocks=True)])) == data
