"""One run's use of a checkpoint's path: resuming from it, and saving without erasing others' work.

A run holds no lock between saves, so a killed one leaves nothing to clear up. It remembers what it
last read or wrote instead, and refuses to replace anything else.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from contextlib import suppress
from pathlib import Path

from wmlmc._warnings import warn
from wmlmc.multilevel.checkpoints import sealed_file
from wmlmc.multilevel.checkpoints.body import decode, encode
from wmlmc.multilevel.exceptions import CheckpointError
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.options import Path as PathLike
from wmlmc.multilevel.running.state import Settings, State


class CheckpointFile:
    def __init__(self, path: PathLike) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path, got {path!r}")
        self.path = Path(path).absolute()  # A simulator may change the working directory.
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"checkpoint must be the path of a regular file, got {path!r}")
        self._replaceable: set[bytes] | None = None
        """The digests of the contents that this run may replace. None allows any."""

    def read(self, hierarchy: Hierarchy) -> State:
        body = sealed_file.read(self.path)
        self._replaceable = {_work_digest(body)}
        return decode(body, hierarchy, self.path)

    def write(self, hierarchy: Hierarchy, state: State) -> None:
        body, version = encode(hierarchy, state)
        digest = _work_digest(body)
        with sealed_file.locked(self.path):
            if self._replaceable is not None:
                # It is added first, because Ctrl-C may come just after the rename.
                self._replaceable.add(digest)
                self._check_unchanged(self._replaceable)
            sealed_file.write(self.path, body, version)
            self._replaceable = {digest}

    def write_or_warn(
        self, hierarchy: Hierarchy, state: State, tolerated: type[OSError] = OSError
    ) -> None:
        """Save, or only warn, since a run's samples are worth more than one copy of them."""
        try:
            self.write(hierarchy, state)
        except tolerated as error:
            message = f"the checkpoint was not saved, and the run goes on without it: {error}"
            warn(UserWarning(message))

    def as_recorded(self, hierarchy: Hierarchy) -> Hierarchy:
        """Return `hierarchy`, or its earlier form if a default has changed since the file began."""
        # A missing or malformed file is reported when it is read in earnest.
        try:
            hierarchy = hierarchy.as_saved(json.loads(sealed_file.read(self.path))["problem"])
        except CheckpointError:
            raise
        except (OSError, LookupError, TypeError, ValueError, RecursionError):
            pass
        earlier = hierarchy.earlier_forms()
        for form in [hierarchy, *earlier] if earlier and self.path.exists() else []:
            with suppress(CheckpointError):
                self.read(form)
                return form
        return hierarchy

    def resume(
        self, hierarchy: Hierarchy, fresh: State, any_key: bool, any_sampling: bool
    ) -> State:
        """Return the saved state if there is one. It must be of the run that `fresh` starts."""
        self._replaceable = set()
        state = self.read(hierarchy) if self.path.exists() else fresh
        settings = zip(Settings._fields, state.settings, fresh.settings, strict=True)
        for name, saved, wanted in settings:
            if saved != wanted and not {"key": any_key, "sampling": any_sampling}.get(name):
                other = "another rng" if name == "key" else f"{name}={saved!r}, not {wanted!r}"
                raise CheckpointError(f"{self.path} is a checkpoint of another run, with {other}")
        sealed_file.remove_scratch(self.path)
        if state is fresh:
            # A bad path fails now, and not after the first minute of sampling.
            self.write_or_warn(hierarchy, fresh, tolerated=sealed_file.RefusedRename)
        return state

    def _check_unchanged(self, replaceable: set[bytes]) -> None:
        try:
            found = _work_digest(sealed_file.read(self.path))
        except (FileNotFoundError, CheckpointError):
            return  # A missing or damaged file holds no work to lose.
        if found not in replaceable:
            raise CheckpointError(
                f"{self.path} has another writer: it has changed since this run last read or "
                "saved it, and saving now would erase that work. Give each run a path of its own, "
                "or open the file again to go on from what it holds"
            )


def _work_digest(body: bytes) -> bytes:
    """The time spent is left out, because merely reopening a finished run adds to it."""
    return hashlib.sha256(re.sub(rb'"seconds": [^,]*', b"", body, count=1)).digest()
