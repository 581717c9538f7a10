"""Write text safely: whole files or none, and names that cannot pass for structure."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path


def one_line(text: str) -> str:
    """The text with its line breaks and other control characters written as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that an interruption leaves the old one or the new one."""
    target = Path(os.path.realpath(path))  # write through a link, and keep the link
    draft = target.with_name(f".pdip-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
