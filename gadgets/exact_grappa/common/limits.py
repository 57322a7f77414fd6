"""The sizes past which input is refused, before any memory is taken for it.

A file or a peer states its own sizes, and a damaged one may state any. So the readers and the fit
check a size here before they allocate. The limits are round numbers beyond what clinical scans
need. A higher one would admit more scans, and would let bad input take more memory or time.
docs/reference/limits.md lists them for users.
"""

from exact_grappa.common.errors import ExactGrappaError

MAX_AXIS = 4096
"""The length of any one axis of a matrix."""
MAX_PLANE_LINES = 2**21
"""The lines of a matrix, which is its size along z times its size along y."""
MAX_VOXELS = 2**28
"""The voxels of one volume. A complex64 image of this size takes 2 GiB."""
MAX_COILS = 128
"""The receive channels. The weights and the noise model grow with the square of their number."""
MAX_SAMPLES = 16384
"""The samples of one line of k-space. This is the longest axis, oversampled four times."""
MAX_XML_BYTES = 2**22
"""The size of a header, a chain or any other text that is parsed whole."""
MAX_XML_TAGS = 2**17
"""The tags of one XML document. A parsed tag takes far more memory than its text."""
MAX_KERNEL_SIZE = 15
"""The size of a GRAPPA kernel along any one axis, counting acquired and missing lines alike."""
MAX_UNKNOWNS = 8192
"""The unknowns of one fit: its source lines, times its taps along the readout, times the coils.
The complex128 normal equations of such a fit take 1 GiB."""
MAX_ARRAY_BYTES = 2**31
"""The size of one computed array, such as the weights, a Gram matrix or the noise model."""
DEFAULT_BUFFER_BYTES = 16 * 2**30
"""The k-space that one scan may hold in memory. A server's `--max-buffer` replaces it."""


def check_limit(what: str, value: float, limit: int, remedy: str = "") -> None:
    """Raise an `ExactGrappaError` if a size is past its limit.

    Args:
        what: The subject of the message, such as "the number of coils".
        value: The size.
        limit: The largest size that is allowed.
        remedy: What the user can do about it, if anything.
    """
    if value > limit:
        advice = f"; {remedy}" if remedy else ""
        raise ExactGrappaError(f"{what} is {value:,.0f}, past the limit of {limit:,}{advice}")


def check_matrix(what: str, z: int, y: int, x: int) -> None:
    """Refuse a matrix that is empty or too large. `what` names the matrix in the message."""
    if min(z, y, x) < 1:
        raise ExactGrappaError(f"{what} is {x} x {y} x {z}; each size must be at least 1")
    check_limit(f"the longest axis of {what}", max(z, y, x), MAX_AXIS)
    check_limit(f"the number of lines in {what}", z * y, MAX_PLANE_LINES)
    check_limit(f"the number of voxels in {what}", z * y * x, MAX_VOXELS)
