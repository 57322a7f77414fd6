"""Run a user's own gadget over one scan, in a process of its own.

Gadgetron does the same, so the gadget meets the same conditions here: its module is imported afresh
for each scan, each message that it reads is a copy, and a message is fixed once it is sent. A crash
ends only that process, and a gadget that is stuck can be ended when its scan is cancelled.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import ismrmrd

from exact_grappa.common.errors import CancelledError, ExactGrappaError, quoted
from exact_grappa.mrd import flags, wire
from exact_grappa.mrd.block import Block, as_block
from exact_grappa.mrd.safe_xml import clean_xml

_LAUNCHER = Path(__file__).with_name("launcher.py")
_POLL_SECONDS = 0.1
"""The longest that it takes to notice that the scan is cancelled."""
_FEEDER_PATIENCE_SECONDS = 1.0
"""How long a failure waits for the thread that reads the scan. With a file, that thread ends at
once. With a scanner that is silent, it ends only after the failure has cancelled the scan."""
_LONGEST_FAILURE = 500
"""The characters of a gadget's failure that are shown. An exception's text may hold an array."""


@dataclass(frozen=True)
class OwnGadget:
    """A user's gadget, as a chain names it.

    Attributes:
        module: The name of its Python module, which may have dots.
        target: The name of its function or class in that module.
        folder: The absolute folder of the chain file. It is searched first for the module.
        configuration: Its <configuration> element as XML, or no bytes if it has none.
    """

    module: str
    target: str
    folder: Path
    configuration: bytes

    @property
    def name(self) -> str:
        """What messages call the gadget."""
        return f"{self.module}.{self.target}"


class _GadgetTracebackError(Exception):
    """Holds the traceback from the gadget's process, so that `--verbose` shows it as the cause."""


def run_own_gadget(
    gadget: OwnGadget,
    header_xml: bytes,
    messages: Iterable[Any],
    send: Callable[[object], None],
    gives_images: bool,
    cancelled: threading.Event,
) -> None:
    """Pass a scan's messages through a user's gadget, and wait for the gadget to end.

    Args:
        gadget: What to run.
        header_xml: The scan's ISMRMRD header.
        messages: The gadget's input. A thread of its own reads it.
        send: Is called in this thread with each image, block of lines or waveform that comes back.
        gives_images: Whether the gadget stands among images, and not before `calibrate`.
        cancelled: Setting this event ends the gadget's process.

    Raises:
        ExactGrappaError: The gadget failed, sent nothing, or sent what cannot go on from its place.
    """
    opening = [
        wire.Control(wire.CONFIG_TEXT, gadget.configuration),
        wire.Control(wire.HEADER, clean_xml(header_xml, "the ISMRMRD header").encode()),
    ]
    has_sent_data = False
    with TemporaryDirectory(prefix="exact-grappa-") as folder:
        verdict_file = Path(folder, "verdict.json")
        with _started(gadget, verdict_file, cancelled) as process:
            assert process.stdin and process.stdout
            feeder = _Feeder(process.stdin, opening, messages, lambda: _kill(process))
            feeder.start()
            try:
                for message in _output(gadget, process.stdout, gives_images):
                    has_sent_data = has_sent_data or not isinstance(message, ismrmrd.Waveform)
                    send(message)
                    del message  # An image must not stay in memory while the next is awaited.
                process.wait()
            finally:
                if process.poll() is None:
                    _kill(process)
                feeder.join(_FEEDER_PATIENCE_SECONDS)
        if feeder.failure:
            raise feeder.failure
        if cancelled.is_set():
            raise CancelledError("the scan was cancelled")
        _check_verdict(gadget, verdict_file, process.returncode)
    if feeder.has_fed_data and not has_sent_data:
        raise _error(gadget, "sent nothing on; what it does not pass to connection.send is lost")


def _error(gadget: OwnGadget, failure: str) -> ExactGrappaError:
    """Return an error of one line that names the gadget."""
    line = "".join(letter if letter.isprintable() else " " for letter in failure[:_LONGEST_FAILURE])
    return ExactGrappaError(f"the gadget {quoted(gadget.name)} {line}")


@contextmanager
def _started(
    gadget: OwnGadget, verdict_file: Path, cancelled: threading.Event
) -> Iterator["subprocess.Popen[bytes]"]:
    """Start the gadget's process, and a thread that ends it if the scan is cancelled."""
    arguments = [str(gadget.folder), gadget.module, gadget.target, str(verdict_file)]
    process = subprocess.Popen(
        [sys.executable, str(_LAUNCHER), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # Ctrl-C must not reach it: `serve` lets running scans finish.
    )

    def watch() -> None:
        while process.poll() is None and not cancelled.wait(_POLL_SECONDS):
            pass
        if process.returncode != 0:
            _kill(process)

    threading.Thread(target=watch, name="watch", daemon=True).start()
    assert process.stdout
    with process.stdout:
        try:
            yield process
        finally:
            process.wait()


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End a gadget's process, and any that it has started, which could keep its pipes open."""
    if sys.platform == "win32":
        process.kill()
    else:
        with suppress(ProcessLookupError, PermissionError):  # They have all ended.
            os.killpg(process.pid, signal.SIGKILL)


class _Feeder(threading.Thread):
    """Writes a scan to the gadget's process, while another thread reads what comes back.

    Attributes:
        failure: Why the messages could not be read. It is no fault of the gadget's.
        has_fed_data: Whether there was an image, or a line that is not noise.
    """

    def __init__(
        self,
        pipe: IO[bytes],
        opening: list[wire.Control],
        messages: Iterable[Any],
        end_gadget: Callable[[], None],
    ) -> None:
        super().__init__(name="feed", daemon=True)
        self.failure: BaseException | None = None
        self.has_fed_data = False
        self._pipe = pipe
        self._opening = opening
        self._messages = messages
        self._end_gadget = end_gadget

    def run(self) -> None:
        # A write fails if the gadget has ended, and its verdict then says why.
        with suppress(OSError), self._pipe:
            for message in self._stream():
                wire.write_message(self._pipe.write, message)
                self._pipe.flush()
                del message  # An image must not stay in memory while the next is awaited.

    def _stream(self) -> Iterator[wire.Message]:
        yield from self._opening
        try:
            for message in self._messages:
                self.has_fed_data = self.has_fed_data or _is_image_or_signal(message)
                yield message
                del message
        except Exception as error:
            self.failure = error
            self._end_gadget()
        else:
            yield wire.Control(wire.CLOSE)


def _is_image_or_signal(message: object) -> bool:
    lines = as_block(message)
    if isinstance(lines, Block):
        return not lines.flagged(flags.NOISE).all()
    return isinstance(message, ismrmrd.Image)


class _Arriving:
    """A pipe as a `wire.Readable`: it gives the bytes that have arrived, and waits for no more."""

    def __init__(self, pipe: IO[bytes]) -> None:
        self._descriptor = pipe.fileno()

    def read(self, size: int, /) -> bytes:
        return os.read(self._descriptor, size)


def _output(gadget: OwnGadget, pipe: IO[bytes], gives_images: bool) -> Iterator[wire.Message]:
    """Yield what the gadget sends until its process ends, and refuse what cannot go on."""
    if gives_images:
        allowed: tuple[type, ...] = (ismrmrd.Image,)
        rule = "after reconstruct or gfactor, it may send only images"
    else:
        allowed = (Block, ismrmrd.Waveform)
        rule = "before calibrate, it may send only acquisitions and waveforms"
    reader = wire.BlockReader(_Arriving(pipe))
    while True:
        try:
            message = reader.message_or_block()
        except wire.EndOfStreamError:
            return
        except ExactGrappaError as error:
            raise _error(gadget, f"sent a message that cannot be read: {error}; {rule}") from None
        if isinstance(message, allowed):
            yield message
        elif not wire.is_close(message):
            raise _error(gadget, f"sent {_description(message)}; {rule}")
        del message


def _description(message: wire.Message) -> str:
    if isinstance(message, wire.Control):
        return f"the text {quoted(message.text)}"
    if isinstance(message, Block):
        return "an acquisition"
    return "an image" if isinstance(message, ismrmrd.Image) else "a waveform"


def _check_verdict(gadget: OwnGadget, verdict_file: Path, status: int) -> None:
    """Raise the failure that the launcher has recorded. Without a record, the process crashed."""
    try:
        verdict = json.loads(verdict_file.read_text())
    except (FileNotFoundError, ValueError):
        # A negative status is the number of the signal that ended the process.
        ending = f"signal {-status}" if status < 0 else f"status {status}"
        raise _error(gadget, f"did not return: its process ended with {ending}") from None
    if verdict["failure"]:
        raise _error(gadget, verdict["failure"]) from _GadgetTracebackError(verdict["traceback"])
