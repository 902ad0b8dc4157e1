"""Writing a file so that a failure loses nothing."""

import os
import uuid
from pathlib import Path
from typing import Any


def write_whole(path: Any, payload: bytes) -> None:
    """Write to a path or a binary file. A file at the path is replaced whole, or not at all."""
    if hasattr(path, "write"):
        path.write(payload)
        return
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: its folder does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(payload)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
