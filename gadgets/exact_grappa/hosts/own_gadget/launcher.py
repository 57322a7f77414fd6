"""Call a user's own gadget for one scan, as `python -m gadgetron` does under Gadgetron.

    python launcher.py FOLDER MODULE TARGET VERDICT_FILE

The gadget gets gadgetron-python's own `Connection`. Its messages travel over this process's
standard input and output. The library's launcher is not used, because it cannot tell its host why
a gadget failed, and because it spins for ever once the host has gone.

When the gadget has ended, the verdict file gets a JSON object with the texts `failure` and
`traceback`, which are empty if all went well. They cannot travel with the messages, since a gadget
may fail halfway through sending one.

This file is run as a script, and imports nothing from exact_grappa.
"""

import importlib
import inspect
import json
import logging
import os
import sys
import traceback
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import ismrmrd
from gadgetron.external import Connection, constants, readers

_CLOSE = constants.GadgetMessageIdentifier.pack(constants.GADGET_MESSAGE_CLOSE)


class _GadgetError(Exception):
    """A fault that the launcher found. Its text follows the gadget's name in a sentence."""


class _Pipes:
    """Standard input and output, with the methods of a socket that a `Connection` calls.

    From here on, what the gadget prints goes to standard error, and its standard input is empty.
    """

    def __init__(self) -> None:
        self._input = os.fdopen(os.dup(0), "rb", closefd=False)
        self._output = os.fdopen(os.dup(1), "wb", closefd=False)
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)

    def recv(self, size: int, _flags: int = 0) -> bytes:
        data = self._input.read(size)
        if len(data) < size:
            raise EOFError("there is nothing to read after the end of the scan")
        return data

    def sendall(self, data: bytes) -> None:
        self._output.write(data)
        self._output.flush()

    send = sendall

    def settimeout(self, _seconds: float | None) -> None:
        """Pipes wait for as long as it takes."""

    def close(self) -> None:
        """The pipes close when the process ends."""

    def has_unread_messages(self) -> bool:
        """Wait for what comes next, and say whether it is more than the end of the scan."""
        return self._input.read(len(_CLOSE)) not in (b"", _CLOSE)


class _Connection(Connection):
    """The library's connection, except that the header is parsed only if the gadget asks for it.

    The library refuses headers that stray from ISMRMRD's schema, which `replay` and `serve` accept.
    """

    def __init__(self, pipes: _Pipes) -> None:
        logging.disable(logging.WARNING)  # The library warns if there is no <configuration>.
        super().__init__(pipes)
        logging.disable(logging.NOTSET)
        del self.header  # It is the None of `_read_header`, and would hide the property.

    def _read_header(self) -> tuple[None, bytes]:
        self._read_message_identifier()
        return None, readers.read_byte_string(self.socket)

    @cached_property
    def header(self) -> Any:
        return ismrmrd.xsd.CreateFromDocument(self.raw_bytes.header)  # noqa: TID251


def _load(folder: str, module_name: str, target_name: str) -> Callable[[Connection], object]:
    """Import a gadget from `folder`, or else from Python's path. It is a function or a class."""
    own_folder = Path(__file__).resolve().parent
    sys.path[:] = [folder, *(entry for entry in sys.path if Path(entry).resolve() != own_folder)]
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # The module is there, but one that it imports is not.
        raise _GadgetError(
            "was not found; put its module beside the chain file, or on PYTHONPATH"
        ) from error
    target = getattr(module, target_name, None)
    if inspect.isclass(target):
        instance: Any = target()
        return instance.handle
    if not callable(target):
        raise _GadgetError("was not found: its module has no function or class of that name")
    return target


def _run(pipes: _Pipes, folder: str, module_name: str, target_name: str) -> None:
    connection = _Connection(pipes)
    try:
        _load(folder, module_name, target_name)(connection)
    except SystemExit as request:
        if request.code not in (None, 0):
            raise
    if pipes.has_unread_messages():
        raise _GadgetError(
            "returned before the end of the scan; it must read every message, also those that it "
            "does not send on"
        )


def _failure(error: BaseException, module_name: str) -> str:
    """Say what went wrong, and at which line of the gadget's own module."""
    if isinstance(error, _GadgetError):
        return str(error)
    places = [
        f" in line {line} of {Path(frame.f_code.co_filename).name}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == module_name
    ]
    place = places[-1] if places else ""
    detail = f": {error}" if str(error) else ""
    return f"raised {type(error).__name__}{place}{detail}"


def main(folder: str, module_name: str, target_name: str, verdict_file: str) -> None:
    """Run the gadget, and write the verdict."""
    pipes = _Pipes()
    logging.basicConfig(
        format=f"%(levelname)s [{module_name}.{target_name}] %(message)s",
        level=os.environ.get("GADGETRON_EXTERNAL_LOG_LEVEL", "INFO"),
    )
    verdict = {"failure": "", "traceback": ""}
    try:
        _run(pipes, folder, module_name, target_name)
    except BaseException as error:
        verdict = {"failure": _failure(error, module_name), "traceback": traceback.format_exc()}
    try:
        Path(verdict_file).write_text(json.dumps(verdict))
    except FileNotFoundError:
        return  # The host has given up.
    if verdict["failure"]:
        sys.stdout.flush()
        os._exit(1)  # A normal exit would wait for any threads that the gadget has left running.


if __name__ == "__main__":
    main(*sys.argv[1:])
