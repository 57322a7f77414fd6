"""Run a chain in this process: a thread for each gadget, and messages passed by reference."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.errors import CancelledError
from exact_grappa.common.threads import Progress, working
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.hosts.chain import Chain, Step
from exact_grappa.hosts.registry import run_gadget

_POLL_SECONDS = 0.1
_PIPE_BYTES = 2**25
_MESSAGE_BYTES = 2**17


def _repetition(message: object) -> int | None:
    return message.template.head.repetition if isinstance(message, CalibratedVolume) else None


class _Pipe:
    """Holds little, so that a slow gadget holds back the others instead of filling memory.

    There is room for the volumes of one repetition, so that the next can be read meanwhile.
    """

    def __init__(self, writers: int, cancelled: threading.Event) -> None:
        self._writers, self._cancelled = writers, cancelled
        self._messages: deque[tuple[object, int]] = deque()
        self._held = 0
        self._changed = threading.Condition()

    def _wait(self, ready: Callable[[], object]) -> None:
        while not self._cancelled.is_set():
            if self._changed.wait_for(ready, _POLL_SECONDS):
                return
        raise CancelledError("the scan was cancelled")

    def _has_room(self, message: object, size: int) -> bool:
        oldest, _ = self._messages[0]
        return self._held + size <= _PIPE_BYTES and _repetition(oldest) == _repetition(message)

    def put(self, message: object) -> None:
        size = _MESSAGE_BYTES + getattr(getattr(message, "data", message), "nbytes", 0)
        with self._changed:
            self._wait(lambda: not self._messages or self._has_room(message, size))
            self._messages.append((message, size))
            self._held += size
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._writers -= 1
            self._changed.notify_all()

    def __iter__(self) -> "_Pipe":
        return self

    def __next__(self) -> object:
        with self._changed:
            self._wait(lambda: self._messages or not self._writers)
            if not self._messages:
                raise StopIteration
            self._changed.notify_all()
            message, size = self._messages.popleft()
            self._held -= size
            return message


def _until_cancelled(messages: Iterable[object], cancelled: threading.Event) -> Iterator[object]:
    for message in messages:
        if cancelled.is_set():
            raise CancelledError("the scan was cancelled")
        yield message


def run_chain(
    chain: Chain,
    messages: Iterable[object],
    send: Callable[[ismrmrd.Image], None],
    context: Context,
    progress: Progress | None = None,
    cancelled: threading.Event | None = None,
) -> None:
    """Run one scan, calling `send` in this thread. The first failure of any gadget is raised.

    `cancelled` stops the run, and is set when the run fails. A `messages` that can block should
    watch it; otherwise its thread is left behind until it next yields or raises.
    """
    stop = cancelled or threading.Event()
    failures: list[BaseException] = []

    def run_step(step: Step, inputs: Iterable[object], outputs: list[_Pipe]) -> None:
        def fan_out(message: object) -> None:
            for pipe in outputs:
                pipe.put(message)

        try:
            with working(progress=progress, cancelled=stop):
                run_gadget(
                    step.gadget, inputs, fan_out, replace(context, properties=step.properties)
                )
            for pipe in outputs:
                pipe.close()
        except BaseException as error:  # The caller's thread raises it.
            failures.append(error)
            stop.set()

    threads = []
    results = _Pipe(len(chain.stages[-1]), stop)
    following = [results]
    for index, stage in reversed(list(enumerate(chain.stages))):
        entries = []
        for branch in stage:
            outputs = following
            for position, step in reversed(list(enumerate(branch))):
                pipe = _Pipe(1 if position else len(chain.stages[index - 1]), stop)
                inputs = pipe if index or position else _until_cancelled(messages, stop)
                task = partial(run_step, step, inputs, outputs)
                threads.append(threading.Thread(target=task, name=step.gadget, daemon=True))
                outputs = [pipe]
            entries += outputs
        following = entries

    try:
        for thread in threads:
            thread.start()
        deque(map(send, results), maxlen=0)
    except BaseException as error:
        stop.set()
        if isinstance(error, CancelledError) and failures:
            raise failures[0] from failures[0].__cause__
        raise
    finally:
        for thread in threads:
            if thread.is_alive():
                thread.join(5 if thread.name == "calibrate" else None)
        failures.clear()  # Their tracebacks hold the scan's buffers.
