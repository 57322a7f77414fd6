"""The failures that a user can act on, and their wording.

Any layer may raise these errors. Each message names the cause, and the remedy if there is one. The
command line and the servers turn a failure into one line with `describe`.
"""

_LONGEST_DETAIL = 300
"""The characters of a path, or of a library's message, that `describe` shows. Either may well be
longer than a name, and the line must still be readable."""


class ExactGrappaError(ValueError):
    """The data, or the program at the other end of a connection, failed. A command exits with 1."""


class UsageError(ExactGrappaError):
    """A setting, an option or a chain is wrong, whatever the data. A command exits with 2."""


class CancelledError(ExactGrappaError):
    """The host, which is the program that runs the gadgets, abandoned the scan."""


def quoted(text: object, longest: int = 80) -> str:
    """Return text from a user, a file or a peer in a form that is safe in a message or a log.

    The text is put in quotes, and its line breaks and control characters are escaped.

    Args:
        text: Anything that `str` accepts, such as a path.
        longest: The number of characters to keep. Any more are replaced by "...".
    """
    plain = str(text)
    if len(plain) > longest:
        plain = plain[:longest] + "..."
    return repr(plain)


def one_line(text: str) -> str:
    """Return text on one line, without the control characters that could steer a terminal."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return " ".join(printable.split())


def describe(error: BaseException) -> str:
    """Return one line that tells a user what failed, even for a failure that nobody foresaw."""
    if isinstance(error, ExactGrappaError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; free some, or compress the coils with virtual_coils"
    if isinstance(error, OSError) and error.strerror:
        if error.filename:
            return f"{error.strerror}: {quoted(error.filename, _LONGEST_DETAIL)}"
        return error.strerror
    return f"unexpected {type(error).__name__}: {quoted(error, _LONGEST_DETAIL)}"
