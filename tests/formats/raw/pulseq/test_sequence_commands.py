"""Every command takes a sequence, and real scans find theirs."""

import shutil

import numpy as np
import pytest

import exact_grappa
from tests.support.commands import assert_same_result, call
from tests.support.online import serving
from tests.support.pulseq import Writer, files, gradient_echo
from tests.support.running import shared

pytestmark = pytest.mark.filterwarnings("ignore::exact_grappa.ExactGrappaWarning")


@pytest.fixture(scope="module")
def centric(tmp_path_factory):
    writer = Writer()
    for _ in range(32):
        writer.adc(gain=0)
    gradient_echo(sorted(range(-8, 8), key=abs), writer=writer)
    return files(tmp_path_factory.mktemp("centric"), writer, noise=0.05)


def succeeds(*arguments):
    done = call(*arguments)
    assert done.returncode == 0, done.stderr
    return done


def test_replay_convert_and_send_agree(centric, tmp_path):
    scan, sequence = centric
    direct, converted, replayed, sent = (tmp_path / f"{name}.h5" for name in "abcd")
    assert "warning" not in succeeds("replay", scan, "--seq", sequence, "-o", direct).stderr
    succeeds("convert", scan, "--seq", sequence, "-o", converted)
    succeeds("replay", converted, "-o", replayed)
    with serving() as (host, port):
        succeeds("send", scan, "--seq", sequence, "-o", sent, "--host", host, "--port", port)
    assert_same_result(replayed, direct)
    assert_same_result(sent, direct)
    assert "with its sequence already" in call("inspect", converted, "--seq", sequence).stderr


def test_a_batch_gives_the_sequence_to_every_scan(centric, tmp_path):
    scan, sequence = centric
    other = shutil.copy(scan, tmp_path / "other.h5")
    succeeds("replay", scan, "--seq", sequence, "-o", tmp_path / "alone.h5")
    succeeds("replay", scan, other, "--seq", sequence, "-o", tmp_path / "batch")
    results = list((tmp_path / "batch").rglob("*.h5"))
    assert len(results) == 2
    for result in results:
        assert_same_result(result, tmp_path / "alone.h5")


@pytest.mark.parametrize("command", ["inspect", "verify", "plan", "coil"])
def test_the_other_commands_read_the_sequence(command, centric, tmp_path):
    (empty := tmp_path / "empty.seq").touch()
    output = ["-o", tmp_path / "coil"] if command == "coil" else []
    assert "empty.seq" in call(command, centric[0], "--seq", empty, *output).stderr


def test_the_sequence_is_never_replaced_by_an_output(centric):
    scan, sequence = centric
    assert call("convert", scan, "--seq", sequence, "-o", sequence, "--force").returncode
    assert sequence.read_text().startswith("# Pulseq")


def test_read_scan(centric):
    (volume,) = exact_grappa.read_scan(centric[0], sequence=centric[1])
    assert abs(volume.kspace).sum(axis=(0, 1, 3)).argmax() in (7, 8, 9)


def test_a_real_scan_with_labels_is_unchanged_and_one_without_is_not_mirrored():
    folder = shared("data/pulseq")
    alone = exact_grappa.replay(folder / "trio_gre_a.dat")
    joined = exact_grappa.replay(folder / "trio_gre_a.dat", sequence=folder / "trio_gre.seq")
    unlabelled = exact_grappa.replay(folder / "unlabelled_gre.dat")
    np.testing.assert_array_equal(joined.image, alone.image)
    np.testing.assert_array_equal(joined.noise, alone.noise)
    assert np.corrcoef(unlabelled.image.ravel(), alone.image.ravel())[0, 1] > 0.99
    for result in (joined, unlabelled):
        np.testing.assert_array_equal(result.geometry[0]["affine"], alone.geometry[0]["affine"])


@pytest.mark.parametrize(("name", "status"), [("trio_gre_a", 0), ("unlabelled_gre", 1)])
def test_a_bad_sequence_beside_a_scan_stops_only_one_without_labels(name, status, tmp_path):
    shutil.copy(shared(f"data/pulseq/{name}.dat"), tmp_path / "scan.dat")
    (tmp_path / "scan.seq").touch()
    done = call("inspect", tmp_path / "scan.dat")
    assert done.returncode == status
    assert "scan.seq" in done.stdout + done.stderr
