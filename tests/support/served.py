"""Send a hand-built scan through `serve`."""

from .online import Raw, send, serving


def served(scan):
    """Return what a server on loopback answers, with complex images as `Scan.run` gives them."""
    with serving() as address:
        raw = Raw(scan.xml(), tuple(scan.acquisitions()))
        return send(address, raw, settings={"image": "complex"})
