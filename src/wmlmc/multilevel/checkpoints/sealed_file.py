"""A checkpoint's envelope: a header that reveals damage, and a write that cannot leave any."""

from __future__ import annotations

import errno
import glob
import hashlib
import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from wmlmc.multilevel.exceptions import CheckpointError

if sys.platform != "win32":
    from fcntl import LOCK_EX, LOCK_UN, flock

MAGIC = b"wmlmc-checkpoint"
VERSION = 3
RETRY_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)
"""On Windows, a virus scanner or an indexer holds a new file open for a moment."""
REWRITES = 3
_TAG_DIGITS = 12


class RefusedRename(PermissionError):
    """The file could be written, but not put in its place."""


def write(path: Path, body: bytes, version: int) -> None:
    """Replace the file in one step, so that a crash leaves the old checkpoint or the new."""
    # A run that starts on this path just now takes our temporary file for a leftover.
    for _ in range(REWRITES):
        with suppress(FileNotFoundError):
            return _write_once(path, body, version)
    return _write_once(path, body, version)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep out other threads and processes. The system frees the lock if its holder is killed.

    Where there is no file yet, or the system has no such locks, nothing is kept out.
    """
    with ExitStack() as held:
        if sys.platform != "win32":  # There, an open file cannot be replaced.
            with suppress(OSError):
                file = held.enter_context(open(path, "r+b"))
                flock(file, LOCK_EX)
                # Closing would not free the lock if a child has been forked meanwhile.
                held.callback(flock, file, LOCK_UN)
        yield


def _write_once(path: Path, body: bytes, version: int) -> None:
    target = path.resolve()  # a link stays a link
    scratch = target.with_name(_scratch_name(target.name, os.urandom(_TAG_DIGITS // 2).hex()))
    try:
        with open(scratch, "xb") as file:
            with suppress(OSError):
                shutil.copymode(target, scratch)
            file.write(b"%s %d %d %s\n%s" % (MAGIC, version, len(body), _digest(body), body))
            file.flush()
            _flush_to_disk(file.fileno())
        _rename(scratch, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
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
    """Return the body, once the header has vouched for it."""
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
    if len(fields) != 4 or fields[1] not in (b"1", b"2", b"3") or not fields[2].isdigit():
        raise CheckpointError(f"{path} is corrupt: its header is malformed")
    if len(body) < int(fields[2]):
        raise CheckpointError(f"{path} is truncated: it has {len(body)} of {int(fields[2])} bytes")
    if len(body) > int(fields[2]) or _digest(body) != fields[3]:
        raise CheckpointError(f"{path} is corrupt: its contents do not match its header")
    return body


def _flush_to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's own cache
        import fcntl

        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _rename(scratch: Path, target: Path) -> None:
    for pause in (*RETRY_SECONDS, None):
        try:
            os.replace(scratch, target)
            return
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if pause is None:
                raise RefusedRename(error.errno, error.strerror or str(error)) from None
        time.sleep(pause)


def _scratch_name(name: str, tag: str) -> str:
    return f".{name}.{tag}.tmp"


def _digest(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()
