"""Reading text in whatever encoding it has, and writing files so that nothing is ever lost."""

import codecs
import errno
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ghostsens.core.errors import GhostsensError

FilePath = str | os.PathLike[str]

_QUOTED_CHARACTERS = 200  # of a path in a message, in case a whole text was given for one
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away, by a byte-order mark or by the zeros of UTF-16."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if len(head) < 4:
        return None
    # Two ASCII characters in UTF-16 have a zero in every other byte.
    if head[1] == head[3] == 0:
        return "utf-16-le"
    if head[0] == head[2] == 0:
        return "utf-16-be"
    return None


def checked_input(path: FilePath, most_bytes: int, what: str) -> Path:
    """Refuses a file that cannot be read, or is too large. Returns it, ~ expanded.

    `most_bytes` is one of `core.limits`, and `what` is what messages call the file, such as "model".
    """
    try:
        file = Path(path).expanduser()
        with open(file, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise GhostsensError(
            f"Cannot read the {what} '{str(path)[:_QUOTED_CHARACTERS]}': {reason}. Check the path."
        ) from None
    if size > most_bytes:
        raise GhostsensError(
            f"The {what} '{path}' has {size / 1e6:,.0f} MB, past the limit of {most_bytes / 1e6:,.0f} MB. "
            "Check that it is the right file, or split it."
        )
    return file


def checked_output(path: FilePath, inputs: Iterable[FilePath] = ()) -> Path:
    """Refuses a place that cannot be written, or that holds one of the inputs. Returns it, ~ expanded."""
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise GhostsensError(f"Cannot write '{path}': it is a folder. Give the name of a file.")
        if not file.parent.is_dir():
            raise GhostsensError(
                f"Cannot write '{path}': there is no folder '{file.parent}'. Create it first."
            )
        if file.exists() and any(os.path.exists(source) and file.samefile(source) for source in inputs):
            raise GhostsensError(f"'{path}' is an input and will not be overwritten. Choose another name.")
        if file.exists() and not os.access(file, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        if not _is_special(file):  # only trying tells a full disk, or one that is read-only
            with _draft_of(file) as draft:
                draft.write_bytes(b"trial")
    except (OSError, ValueError, RuntimeError) as error:
        raise _unwritable(path, error) from None
    return file


def _is_special(file: Path) -> bool:
    """A pipe or a device, which must not be replaced."""
    return file.exists() and not file.is_file()


@contextmanager
def _draft_of(file: Path) -> Iterator[Path]:
    """A name beside the file, under which nothing is left behind."""
    draft = file.resolve().with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def _unwritable(path: FilePath, error: Exception) -> GhostsensError:
    reason = getattr(error, "strerror", None) or error
    return GhostsensError(f"Cannot write '{str(path)[:_QUOTED_CHARACTERS]}': {reason}. Choose another place.")


def write_atomically(path: FilePath, content: str | bytes, inputs: Iterable[FilePath] = ()) -> None:
    """Writes the whole content, or leaves the file as it was. It refuses what `checked_output` does."""
    file = checked_output(path, inputs)
    data = content.encode() if isinstance(content, str) else content
    try:
        if _is_special(file):
            file.write_bytes(data)
            return
        with _draft_of(file) as draft:
            draft.write_bytes(data)
            draft.replace(file.resolve())
    except OSError as error:
        raise _unwritable(path, error) from None
