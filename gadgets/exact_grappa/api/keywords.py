"""Turn a Python caller's keywords into settings.

Keywords are spelled as the text of a chain's <property>, and parsed by the same code. So a setting
has the same name and the same checks everywhere. Python adds two conveniences: None stands for the
default, and the kernel of a 2D scan may have two sizes.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from exact_grappa.api.wording import python_wording
from exact_grappa.common.errors import UsageError
from exact_grappa.common.settings import Settings, as_text, parse_settings
from exact_grappa.common.threads import working


def properties_of(
    keywords: Mapping[str, object], shape: tuple[int, ...] = (1, 1, 1)
) -> dict[str, str]:
    """Spell keywords as a chain's properties, and leave out those that are None.

    Args:
        keywords: Values by the names of settings, such as `{"kernel": (5, 5)}`.
        shape: The (z, y, x) of k-space, which decides what a kernel of two sizes means. The
            default takes it for the (x, y) of a 2D scan.
    """
    properties = {name: as_text(value) for name, value in keywords.items() if value is not None}
    kernel = properties.get("kernel", "")
    if re.fullmatch(r"\d+x\d+", kernel):
        properties["kernel"] = _with_third_size(kernel, shape)
    return properties


def settings_of(keywords: Mapping[str, object], shape: tuple[int, ...] = (1, 1, 1)) -> Settings:
    """Parse keywords, or say which is invalid. The arguments are those of `properties_of`."""
    return parse_settings(properties_of(keywords, shape))


@contextmanager
def computing(threads: int | None) -> Iterator[None]:
    """Run a block on at most that many threads, and word its errors for a Python caller."""
    with python_wording(), working(settings_of({"threads": threads}).threads):
        yield


def _with_third_size(kernel: str, shape: tuple[int, ...]) -> str:
    """Complete a kernel such as "5x5" to XxYxZ, with 1 along the axis that k-space lacks."""
    z, _, x = shape
    if z > 1 and x > 1:
        raise UsageError("a 3D scan needs a kernel of three sizes, (x, y, z), such as (3, 5, 5)")
    return f"{kernel}x1" if z == 1 else f"1x{kernel}"
