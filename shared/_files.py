"""Writing a file so that a crash or a full disk leaves the old one or the new one."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_file(
    path: str | os.PathLike[str], *, durable: bool = True, mode: int | None = None
) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends without an error.

    `durable` also survives a power cut, at the price of waiting for the disk. Without a `mode` it
    keeps the old file's. A link is followed, and a device or a pipe is written as it is.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        with target.open("wb") as device:
            yield device
        return
    target = target.resolve()
    if mode is None and target.exists():
        mode = stat.S_IMODE(target.stat().st_mode)
    temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    opener = partial(os.open, mode=0o666 if mode is None else 0o600)
    try:
        with open(temporary, "xb", opener=opener) as file:
            yield file
            if durable and not file.closed:
                file.flush()
                os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)
        temporary.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary), temporary):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
    if durable and os.name == "posix":
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_atomically(
    path: str | os.PathLike[str],
    content: str | bytes,
    *,
    durable: bool = True,
    mode: int | None = None,
) -> None:
    """`atomic_file` for content that is at hand. Text is written as UTF-8."""
    with atomic_file(path, durable=durable, mode=mode) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
