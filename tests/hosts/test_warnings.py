"""Every warning reaches the terminal, the client, Python and the result file, in one order."""

import pickle
import warnings
from dataclasses import replace

import pytest

import exact_grappa
from exact_grappa.common.diagnostics import note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.registry import GADGETS
from exact_grappa.mrd.images import GFACTOR, Template
from tests.support.commands import call
from tests.support.online import Raw, simulated

WARNINGS, CODES = "ExactGrappa_Warnings", "ExactGrappa_WarningCodes"


def spoilt(repetitions, bad):
    """Return a scan without a noise measurement, whose `bad` repetitions lack the centre."""
    scan = simulated(repetitions=repetitions, noise_lines=0)
    lines = [
        line
        for line in scan.lines
        if line.idx.repetition not in bad or line.idx.kspace_encode_step_1 < 4
    ]
    return Raw(scan.xml, tuple(lines))


def printed(*arguments, prefix="warning: "):
    """Run a command, and return the warnings on its terminal."""
    done = call(*arguments)
    assert done.returncode == 0, done.stderr
    return [line[len(prefix) :] for line in done.stderr.splitlines() if line.startswith(prefix)]


def as_in_python(sentences):
    """Python's advice names arguments where the terminal's names flags."""
    return [sentence.replace("with --noise", "as noise=") for sentence in sentences]


def same_everywhere(source, server, *options):
    """Return a scan's warnings, which `replay`, `send` and their files must agree on."""
    replayed, sent = source.with_name("replayed.h5"), source.with_name("sent.h5")
    terminal = printed("replay", source, "-o", replayed, *options)
    assert printed("send", source, "-o", sent, "--port", server[1], *options) == terminal
    for path in (replayed, sent):
        result = exact_grappa.read_result(path)
        assert result.warnings == as_in_python(terminal)
        assert not {"Warnings", "WarningCodes"} & set().union(*result.attributes)
    return terminal


def adding(monkeypatch, name, *diagnostics, failure=None):
    """Make a gadget add diagnostics after its last output, and then perhaps fail."""
    gadget = GADGETS[name]

    def run(messages, context):
        yield from gadget.run(messages, context)
        context.diagnostics.extend(diagnostics)
        if failure:
            raise failure

    monkeypatch.setitem(GADGETS, name, replace(gadget, run=run))


@pytest.mark.parametrize(
    ("bad", "last_words"),
    [({7}, "repetition 7 is left out"), ({1, 2, 3, 5, 6, 7}, "3 in all: repetition 5; ")],
    ids=["the last volume", "many volumes"],
)
def test_a_warning_after_the_last_image(server, tmp_path, bad, last_words):
    source = spoilt(8, bad).write(tmp_path / "scan.h5")
    terminal = same_everywhere(source, server)
    assert "no noise measurement" in terminal[0] and last_words in terminal[-1]

    with pytest.warns(exact_grappa.ExactGrappaWarning) as caught:
        assert exact_grappa.replay(source).warnings == as_in_python(terminal)
    assert [str(issued.message) for issued in caught] == as_in_python(terminal)

    for *earlier, last in read_stored_result(tmp_path / "replayed.h5").series.values():
        assert last.meta[WARNINGS] == terminal
        assert last.meta[CODES][-1] == caught[-1].message.code != "unknown"
        assert all(terminal[-1] not in image.meta[WARNINGS] for image in earlier)


def test_a_batch_keeps_a_warning_after_the_last_image(tmp_path):
    source = spoilt(3, {2}).write(tmp_path / "scan.h5")
    terminal = printed("replay", source, "-o", f"{tmp_path}/out/", prefix=f"warning: {source}: ")
    assert "repetition 2 is left out" in terminal[-1]
    assert exact_grappa.read_result(tmp_path / "out/scan.h5").warnings == as_in_python(terminal)


def test_the_scanner_chain_with_clipped_g(server, tmp_path, monkeypatch):
    gadget = GADGETS["gfactor"]

    def with_high_g(volumes, context):
        for image in gadget.run(volumes, context):
            if image.image_series_index == 20:
                data = image.data.copy()
                data[0, 0, 0, : 9 - image.repetition] = 50
                image = Template(image.getHead(), image.meta).image(GFACTOR, data[0])
            yield image

    monkeypatch.setitem(GADGETS, "gfactor", replace(gadget, run=with_high_g))
    source = spoilt(4, {1, 3}).write(tmp_path / "scan.h5")
    options = "--chain", "exact_grappa_scanner", "--set", "image=complex"
    terminal = same_everywhere(source, server, *options)
    assert "repetition 3 is left out" in terminal[-4]
    assert terminal[-3:] == [
        "9 voxels of g are clipped at 40.95",
        "7 voxels of g are clipped at 40.95",
        "console slices hold the magnitude, and no phase",
    ]


def test_a_long_warning_is_sent_and_stored_whole(server, tmp_path, monkeypatch):
    sentence = "two  spaces, & <é>" + " and more" * 1000
    adding(monkeypatch, "calibrate", warning("long", sentence))
    assert same_everywhere(simulated().write(tmp_path / "scan.h5"), server)[-1] == sentence


def test_later_gadgets_report_in_chain_order_and_then_by_code(monkeypatch):
    adding(monkeypatch, "snr", warning("a", "snr"))
    adding(monkeypatch, "gfactor", warning("b", "2"), warning("b", "1"), note("a", "3"))
    adding(monkeypatch, "reconstruct", *(warning("z", "is odd", volume) for volume in "ABCD"))
    adding(monkeypatch, "calibrate", warning("z", "calibrate"))
    odd = [f"{volume} is odd" for volume in "ABCD"]
    assert simulated().offline().notes[-9:] == ["calibrate", *odd, "3", "2", "1", "snr"]


def test_a_later_gadgets_warning_survives_its_failure(tmp_path, monkeypatch):
    adding(monkeypatch, "gfactor", warning("a", "a doubt"), failure=ExactGrappaError("the end"))
    done = call("replay", simulated().write(tmp_path / "scan.h5"), "-o", tmp_path / "out.h5")
    assert done.returncode == 1 and done.stderr.endswith("warning: a doubt\nerror: the end\n")


def test_a_python_warning_has_a_code_and_can_be_pickled():
    copy = pickle.loads(pickle.dumps(exact_grappa.ExactGrappaWarning("words", "a-code")))
    assert (str(copy), copy.code) == ("words", "a-code")
    with pytest.warns(exact_grappa.ExactGrappaWarning, match="^words$") as caught:
        warnings.warn("words", exact_grappa.ExactGrappaWarning, stacklevel=1)
    assert caught[0].message.code == "unknown"
