"""Read what a client asks of `serve`, in the messages that open its connection.

The client first sends a chain, by name or as XML. Then come the ISMRMRD header and any settings,
as a text message with JSON, and then the scan's data. The form of the JSON is that of
python-ismrmrd-server, so that its clients work unchanged.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.limits import check_limit
from exact_grappa.common.settings import Settings
from exact_grappa.hosts.chain import Chain, packaged_chains, parse_chain, read_chain
from exact_grappa.hosts.network.inbox import Inbox
from exact_grappa.mrd import wire
from exact_grappa.mrd.header import ScanHeader, parse_header

SETTINGS_TAKEN = "the client's settings are in force"
"""The server's answer to settings. Without it, a client must assume that they were ignored."""
_CHAIN_PARAMETERS = ("customconfig", "config")
"""python-ismrmrd-server's names for a chain that replaces the configuration, strongest first."""
_FOREIGN_PARAMETERS = (*_CHAIN_PARAMETERS, "options", "sendoriginal")
"""The parameters that python-ismrmrd-server's clients send to any server. They are no settings."""
_MOST_PARAMETERS = 64
"""Bounds what a client can make the server hold. There are far fewer settings than this."""
_SECOND_CHANCE_SECONDS = 1.0
"""How long an unknown chain name waits for the JSON that may replace it."""


@dataclass(frozen=True)
class Request:
    """What a client has asked for. `str()` gives the chain and the settings for the log.

    Attributes:
        chain: The chain to run, with the client's settings in force.
        name: What the log calls the chain.
        settings: The client's settings, as it sent them.
        header: The scan's ISMRMRD header.
    """

    chain: Chain
    name: str
    settings: Mapping[str, object]
    header: ScanHeader

    def __str__(self) -> str:
        assignments = (f"{key}={quoted(value, 40)}" for key, value in self.settings.items())
        return " ".join([self.name, *assignments])


def known_chains(folders: Sequence[Path]) -> dict[str, Path]:
    """Return the packaged chains and those in `folders`, by name. The latter take precedence.

    The name that a client sends is only ever a key of this dictionary, and never part of a path.
    """
    return packaged_chains() | {
        path.stem: path for folder in folders for path in sorted(folder.glob("*.xml"))
    }


def _parameters(message: wire.Control) -> dict[str, object]:
    """Return the parameters in a text message. Text that is no JSON object has none."""
    text = message.text.lstrip("\ufeff \t\r\n")
    if not text.startswith("{"):
        return {}
    advice = 'settings are sent as {"parameters": {"NAME": "VALUE"}}'
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"the client's JSON is broken: {quoted(error)}; {advice}") from None
    parameters = document.get("parameters", {})
    has_misplaced_setting = any(setting.name in document for setting in fields(Settings))
    if not isinstance(parameters, dict) or has_misplaced_setting:
        raise UsageError(advice)
    return parameters


def _chain_name(configured_name: str, parameters: Mapping[str, object]) -> str:
    """Return the name of the chain to run: the one in the JSON, or else the configuration's."""
    names = [parameters[key] for key in _CHAIN_PARAMETERS if parameters.get(key)]
    name = str(names[0]) if names else configured_name
    return name.strip().removesuffix(".xml")


def read_request(
    inbox: Inbox, folders: Sequence[Path], on_header: Callable[[ScanHeader], None]
) -> Request:
    """Read everything before the first line of data.

    Args:
        inbox: The connection's messages, none of which has been taken yet.
        folders: The operator's folders of further chains.
        on_header: Is called as soon as the header has been read, which may be long before the data.
    """
    first = next(inbox, None)
    chain_kinds = wire.CONFIG_NAME, wire.CONFIG_TEXT
    if not isinstance(first, wire.Control) or first.kind not in chain_kinds:
        raise ExactGrappaError("a connection must start with a chain's name or its XML")
    chains = known_chains(folders)
    own_chain = parse_chain(first.body) if first.kind == wire.CONFIG_TEXT else None
    configured_name = "" if own_chain else first.text
    header = None
    parameters: dict[str, object] = {}

    while True:
        name = _chain_name(configured_name, parameters)
        has_chain = own_chain is not None or name in chains
        message = inbox.peek() if has_chain else inbox.peek(_SECOND_CHANCE_SECONDS)
        if not isinstance(message, wire.Control):
            break
        if message.kind == wire.HEADER and header is None:
            header = parse_header(message.body)
            on_header(header)
        elif message.kind == wire.TEXT:
            parameters |= _parameters(message)
            check_limit("the number of parameters", len(parameters), _MOST_PARAMETERS)
        else:
            break
        next(inbox)

    if not has_chain:
        raise UsageError(f"no chain {quoted(name)}; valid: {', '.join(chains)}")
    if header is None:
        raise ExactGrappaError("the ISMRMRD header must follow the chain, before any data")
    settings = {
        key: value for key, value in parameters.items() if key.lower() not in _FOREIGN_PARAMETERS
    }
    if own_chain:
        return Request(own_chain.with_settings(settings), "own chain", settings, header)
    return Request(read_chain(chains[name]).with_settings(settings), quoted(name), settings, header)


def scan_data(inbox: Inbox) -> Iterator[object]:
    """Yield the data after the request. Settings that come too late are refused, not ignored."""
    for message in inbox:
        if not isinstance(message, wire.Control):
            yield message
        elif message.kind == wire.ERROR:
            raise ExactGrappaError("the client reported an error, and gave up")
        elif message.kind != wire.TEXT or _parameters(message):
            raise ExactGrappaError(
                "a chain, a header or settings arrived out of turn; a connection carries one scan, "
                "and these come before its data"
            )
