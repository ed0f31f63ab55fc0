"""Truths kept on disk, a file for each, so that processes can share them."""

import contextlib
import functools
import hashlib
import json
import os
from pathlib import Path

import numpy as np

from population.truths.market import Truth

OUTPUT = Path(__file__).parents[2] / "output"


@functools.cache
def _folder():
    """Named after the methods' source, so that a corrected method leaves no stale truth."""
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return OUTPUT / "truths" / hashlib.sha256(source).hexdigest()[:12]


def cached(description, compute):
    path = _folder() / f"{hashlib.sha256(description.encode()).hexdigest()[:24]}.json"
    with contextlib.suppress(OSError, ValueError):
        return Truth(*json.loads(path.read_text()))
    found = Truth(*(part.tolist() for part in np.broadcast_arrays(*compute())))
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(found))
        partial.replace(path)
    return found
