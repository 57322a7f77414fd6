"""Fill the template `page.html` from a verdict.

The picture is embedded, so the page needs no other file. Text from the scan is escaped. The name of
the scan's file is left out, since it may be a patient's.
"""

from base64 import b64encode
from collections.abc import Sequence
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.tools.coil.verdict import Verdict
from exact_grappa.version import VERSION


def render_page(verdict: Verdict, picture: bytes, diagnostics: Sequence[Diagnostic]) -> str:
    """Return the HTML of a page with the PNG `picture`, the tables, and the warnings and notes."""
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    return template.render(
        verdict=verdict,
        picture=b64encode(picture).decode(),
        diagnostics=diagnostics,
        version=VERSION,
    )
