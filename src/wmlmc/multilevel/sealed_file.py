"""A checkpoint's envelope: a header that reveals damage, and a write that cannot leave any."""

from __future__ import annotations

import glob
import hashlib
import os
import shutil
from contextlib import suppress
from pathlib import Path

from wmlmc.multilevel.errors import CheckpointError

MAGIC = b"wmlmc-checkpoint"
VERSION = 1
_TAG_DIGITS = 12


def write(path: Path, body: bytes) -> None:
    """Replace the file in one step, so that a crash leaves the old checkpoint or the new."""
    target = path.resolve()  # a link stays a link
    scratch = target.with_name(_scratch_name(target.name, os.urandom(_TAG_DIGITS // 2).hex()))
    try:
        with open(scratch, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, scratch)
            file.write(b"%s %d %d %s\n%s" % (MAGIC, VERSION, len(body), _digest(body), body))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def remove_scratch(path: Path) -> None:
    """Delete what writers of `path` left behind when they were killed."""
    target = path.resolve()
    pattern = _scratch_name(glob.escape(target.name), "[0-9a-f]" * _TAG_DIGITS)
    for scratch in target.parent.glob(pattern):
        with suppress(OSError):
            scratch.unlink()


def read(path: Path) -> bytes:
    """The body, once the header has vouched for it."""
    with open(path, "rb") as file:
        header = file.readline(256)
        fields = header.split()
        if not header.startswith(MAGIC + b" ") and not MAGIC.startswith(header):
            raise CheckpointError(f"{path} is not a wmlmc checkpoint")
        if len(fields) > 1 and fields[1].isdigit() and int(fields[1]) > VERSION:
            raise CheckpointError(
                f"{path} has format version {int(fields[1])}, newer than version {VERSION} "
                "that this wmlmc reads: upgrade wmlmc"
            )
        body = file.read()
    if not header.endswith(b"\n") and not body:
        raise CheckpointError(f"{path} is truncated: it ends within its header")
    if len(fields) != 4 or fields[1] != b"%d" % VERSION or not fields[2].isdigit():
        raise CheckpointError(f"{path} is corrupt: its header is malformed")
    if len(body) < int(fields[2]):
        raise CheckpointError(f"{path} is truncated: it has {len(body)} of {int(fields[2])} bytes")
    if len(body) > int(fields[2]) or _digest(body) != fields[3]:
        raise CheckpointError(f"{path} is corrupt: its contents do not match its header")
    return body


def _scratch_name(name: str, tag: str) -> str:
    return f".{name}.{tag}.tmp"


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
