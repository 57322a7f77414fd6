"""Run a chain in this process, as `replay`, `serve` and the Python API do.

Each gadget runs in a thread of its own. Gadgets are joined by pipes, which are bounded queues that
pass messages by reference. A pipe holds little, so a slow gadget holds back the ones before it, and
a long scan does not fill memory. The thread of a user's own gadget passes its messages to another
process and back; see `hosts/own_gadget/`.

The order of a scan's warnings must not depend on which thread was quicker. So only `calibrate`
adds to the scan's collector as it goes. Each other gadget has a collector of its own, and these are
merged into the scan's when the gadgets have ended.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from operator import attrgetter

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.bounded_queue import BoundedQueue
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics
from exact_grappa.common.errors import CancelledError, ExactGrappaError
from exact_grappa.common.threads import Progress, working
from exact_grappa.formats.raw.borrowed_noise import with_borrowed_noise
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.hosts.chain import Chain, Step
from exact_grappa.hosts.own_gadget.process import run_own_gadget
from exact_grappa.hosts.registry import run_gadget
from exact_grappa.mrd.block import Block, one_by_one

_PIPE_BYTES = 2**25
"""The most that a pipe holds, unless one message alone is larger. More room would let a gadget run
further ahead of the next, at the cost of memory."""
_MESSAGE_BYTES = 2**17
"""What a message is taken to cost besides its samples. A pipe thus holds at most 256 messages."""
_READER_PATIENCE_SECONDS = 5
"""How long a failed run waits for its first gadget, which may be blocked in reading the scan."""


@dataclass
class _Station:
    """A gadget of the chain, with the source of its messages and the pipes that it writes to."""

    step: Step
    inputs: Iterable[object]
    outputs: list[BoundedQueue[object]] = field(default_factory=list)


def run_chain(
    chain: Chain,
    messages: Iterable[object],
    send: Callable[[ismrmrd.Image], None],
    context: Context,
    progress: Progress | None = None,
    cancelled: threading.Event | None = None,
) -> None:
    """Run one scan through a chain. The first failure of any gadget is raised.

    Args:
        chain: The gadgets, with their settings.
        messages: The scan's acquisitions and waveforms. If reading them can block, the reader
            should watch `cancelled`. Otherwise a failed run leaves the first gadget's thread
            behind, until `messages` next yields or raises.
        send: Is called with each image that leaves the chain, in the caller's thread.
        context: The scan's header and surroundings. Each gadget gets a copy with its own settings.
            Its `diagnostics` gets the warnings and notes of all gadgets, also if the run fails.
        progress: Is told how far each long computation has come.
        cancelled: Setting this event stops the run. It is also set when the run fails.
    """
    prescan = context.noise
    if prescan and next(chain.steps()).own:
        # The maps are valid only if a user's gadget changes the noise as it changes the data.
        header, messages = with_borrowed_noise(
            context.header, one_by_one(messages), lambda _coils: prescan
        )
        context = replace(context, header=header, noise=None)
    stop = cancelled or threading.Event()
    stations, results = _connect(chain, messages, stop)
    failures: list[BaseException] = []

    calibrate_index = [station.step.gadget for station in stations].index("calibrate")
    other_collectors = [ScanDiagnostics() for _ in stations[1:]]
    collectors = other_collectors.copy()
    collectors.insert(calibrate_index, context.diagnostics)

    def run_station(index: int) -> None:
        station, collector = stations[index], collectors[index]
        gadget_context = replace(context, properties=station.step.properties, diagnostics=collector)
        try:
            with working(progress=progress, cancelled=stop):
                _run_gadget_into_pipes(station, gadget_context, index > calibrate_index, stop)
        except BaseException as error:  # The caller's thread raises it.
            failures.append(error)
            stop.set()

    threads = [
        threading.Thread(target=run_station, args=[index], name=station.step.gadget, daemon=True)
        for index, station in enumerate(stations)
    ]
    try:
        for thread in threads:
            thread.start()
        for image in results:
            send(image)
            del image  # An image must not stay in memory while the next one is computed.
    except BaseException as error:
        # Once stopped, the other gadgets fail too, but only because they are cancelled.
        was_stopped_by_a_gadget = isinstance(error, CancelledError) and bool(failures)
        stop.set()
        _join(threads)
        for diagnostic in _in_fixed_order(other_collectors):
            with suppress(ExactGrappaError, OSError):  # A lost client must not hide the failure.
                context.diagnostics.add(diagnostic)
        if was_stopped_by_a_gadget:
            raise failures[0] from failures[0].__cause__
        raise
    else:
        _join(threads)
        context.diagnostics.extend(_in_fixed_order(other_collectors))
    finally:
        failures.clear()  # Their tracebacks hold the scan's buffers.


def _in_fixed_order(collectors: list[ScanDiagnostics]) -> Iterator[Diagnostic]:
    """Yield the diagnostics of one gadget after another, those of each sorted by their codes.

    A gadget after the merge gets the images of the branches in no fixed order. Diagnostics with the
    same code are about the same series, whose order is fixed, so a stable sort is enough.
    """
    for collector in collectors:
        collector.summarize_volumes()
        diagnostics = [*collector.warnings, *collector.notes]
        for diagnostic in sorted(diagnostics, key=attrgetter("code")):
            # As a whole sentence, so that the scan's collector does not hold it back once more.
            yield replace(diagnostic, text=str(diagnostic), volume="")


def _connect(
    chain: Chain, messages: Iterable[object], cancelled: threading.Event
) -> tuple[list[_Station], BoundedQueue[object]]:
    """Join the gadgets by pipes. Return them in chain order, and the pipe that leaves the chain."""

    def pipe_from(writers: list[_Station]) -> BoundedQueue[object]:
        pipe: BoundedQueue[object] = BoundedQueue(_PIPE_BYTES, len(writers), cancelled)
        for writer in writers:
            writer.outputs.append(pipe)
        return pipe

    stations: list[_Station] = []
    previous_ends: list[_Station] = []  # The last gadget of each branch of the previous stage.
    for stage in chain.stages:
        branch_ends: list[_Station] = []
        for branch in stage:
            writers = previous_ends
            for step in branch:
                inputs = pipe_from(writers) if writers else _until_cancelled(messages, cancelled)
                stations.append(_Station(step, inputs))
                writers = [stations[-1]]
            branch_ends.append(stations[-1])
        previous_ends = branch_ends
    return stations, pipe_from(previous_ends)


def _until_cancelled(messages: Iterable[object], cancelled: threading.Event) -> Iterator[object]:
    for message in messages:
        if cancelled.is_set():
            raise CancelledError("the scan was cancelled")
        yield message


def _run_gadget_into_pipes(
    station: _Station, context: Context, is_after_calibrate: bool, cancelled: threading.Event
) -> None:
    def fan_out(message: object) -> None:
        for pipe in station.outputs:
            _put(pipe, message)

    step, inputs = station.step, station.inputs
    if step.own:
        run_own_gadget(step.own, context.header.xml, inputs, fan_out, is_after_calibrate, cancelled)
    else:
        run_gadget(step.gadget, inputs, fan_out, context)
    for pipe in station.outputs:
        pipe.close()


def _put(pipe: BoundedQueue[object], message: object) -> None:
    """Put a message into a pipe, once there is room.

    A pipe takes the volumes of one repetition, so that the next repetition can be read meanwhile.
    """
    if isinstance(message, CalibratedVolume):
        pipe.put(message, _MESSAGE_BYTES + message.nbytes, group=message.template.head.repetition)
    elif isinstance(message, ismrmrd.Image | Block):
        pipe.put(message, _MESSAGE_BYTES + message.data.nbytes)
    else:
        pipe.put(message, _MESSAGE_BYTES)


def _join(threads: list[threading.Thread]) -> None:
    """Wait for the gadgets' threads, which are in chain order, to end."""
    reader, *later = threads
    for thread in later:
        if thread.is_alive():
            thread.join()
    if reader.is_alive():
        reader.join(_READER_PATIENCE_SECONDS)
