"""Join a Pulseq scan with its sequence, into an ordinary ISMRMRD scan."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import ismrmrd

from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.header_xml import with_diagnostics
from exact_grappa.formats.raw.pulseq.header import has_sequence, rewritten_header
from exact_grappa.formats.raw.pulseq.layout import lay_out
from exact_grappa.formats.raw.pulseq.matching import KY_CENTRE, Matcher
from exact_grappa.formats.raw.pulseq.readouts import read_readouts
from exact_grappa.formats.raw.pulseq.seq_file import load_sequence
from exact_grappa.formats.raw.pulseq.signal_check import check_signal
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block, ScanMessage, as_block, line_count
from exact_grappa.mrd.header import parse_header


def with_sequence(scan: Scan, path: Path, is_named: bool = True) -> Scan:
    """Return a Pulseq scan as an ordinary one, whose lines have their counters and flags.

    Args:
        scan: The scan as the scanner stored it. It must not be read afterwards.
        path: Its .seq file.
        is_named: Whether the user named that file. One that was only found beside the scan is
            passed over if it cannot be used, provided that the scan has labels.

    Raises:
        ExactGrappaError: The sequence cannot be read or reconstructed, or is not the scan's. Some
            differences from the scan show only as its lines are read.
    """
    name = f"the sequence {quoted(path, 300)}"
    if has_sequence(scan.header):
        raise ExactGrappaError(
            f"the scan was converted with its sequence already; leave out {name}"
        )
    opening, first = _through_first_readout(scan.blocks)
    scan = replace(scan, blocks=chain(opening, scan.blocks))
    noise_lines = sum(map(line_count, opening[:-1] if first else opening))
    is_optional = not is_named and first is not None and first.idx.user[KY_CENTRE] > 0
    try:
        readouts = read_readouts(load_sequence(path))
        layout = lay_out(readouts, scan.header.is_siemens)
        matcher = Matcher(readouts, layout, scan.header.is_siemens, name, first, noise_lines > 0)
        if scan.count is not None:  # A surplus may be waveforms, and else shows in its turn.
            count, expected = scan.count - noise_lines, len(matcher.expected)
            if count < expected or (is_optional and count > expected):
                raise ExactGrappaError(matcher.count_mismatch(count))
    except ExactGrappaError as error:
        if not is_optional:
            raise ExactGrappaError(f"{name}: {error}") from error
        text = f"{name} beside the scan is not used, and the lines' own labels are: {error}"
        return _with_header(scan, scan.header.xml, [warning("pulseq-sequence-unused", text)])

    blocks, doubts = check_signal(matcher.placed(scan.blocks), layout)
    diagnostics = [*layout.diagnostics, *doubts]
    if not is_named:
        text = f"the lines are placed by {quoted(path.name)}, which was found beside the scan"
        diagnostics.insert(0, note("pulseq-sequence-found", text))
    xml = rewritten_header(scan.header, readouts, layout, path.name)
    return _with_header(replace(scan, blocks=blocks), xml, diagnostics)


def _with_header(scan: Scan, xml: bytes, diagnostics: list[Diagnostic]) -> Scan:
    return replace(scan, header=parse_header(with_diagnostics(xml, diagnostics)))


def _through_first_readout(
    messages: Iterator[ScanMessage],
) -> tuple[list[ScanMessage], ismrmrd.AcquisitionHeader | None]:
    """Take messages through the first line that is not flagged as noise, and give its header."""
    opening = []
    for message in messages:
        opening.append(message)
        block = as_block(message)
        if isinstance(block, Block) and not block.head().flags & flags.NOISE:
            return opening, block.head()
    return opening, None
