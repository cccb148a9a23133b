"""Reading files up to a limit, and writing them whole or not at all."""

import io
import os
import shutil
import uuid
from pathlib import Path
from typing import IO

from compartmental.errors import DataError

PathLike = str | os.PathLike[str]


def read_file(path: PathLike, most: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Expected the path of a file, but got {path!r}.")
    try:
        with open(path, "rb") as file:
            data = b"" if os.fstat(file.fileno()).st_size > most else read_up_to(file, most + 1)
            too_large = len(data) > most or os.fstat(file.fileno()).st_size > most
    except FileNotFoundError:
        raise DataError(f"The file {str(path)[:200]!r} does not exist.") from None
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot read {str(path)[:200]!r}: {getattr(error, 'strerror', error)}."
        ) from None
    if too_large:
        raise DataError(f"Cannot read {str(path)!r}: it is over the limit of {most // 10**6} MB.")
    return data


def read_up_to(stream: IO[bytes] | io.BufferedIOBase, most: int) -> bytes:
    """In pieces, since one `read` would set aside `most` bytes however few there are."""
    whole = io.BytesIO()
    while piece := stream.read(min(2**20, most - whole.tell())):
        whole.write(piece)
    return whole.getvalue()


def write_file(path: PathLike, content: str | bytes) -> Path:
    """Write text (as UTF-8) or bytes, so that a failure leaves any earlier file as it was."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(path)
    try:
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # a pipe or a device must not be replaced by a file
        else:
            _replace(target.resolve(), data)
    except OSError as error:
        missing = not target.parent.is_dir()
        cause = f"the folder {str(target.parent)!r} does not exist" if missing else error.strerror
        raise DataError(f"Cannot write {str(target)!r}: {cause}.") from error
    return target


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(data)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
