"""Saving a run's progress, and finding it again."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bregman_jax.running.identity import first_difference
from bregman_jax.running.store import Arrays, Entry, Store


class Checkpoint:
    """One snapshot that each save replaces, and segments of draws that are only ever added."""

    def __init__(self, folder: Path, identity: dict[str, Any], is_writer: bool) -> None:
        self._store, self._identity, self._is_writer = Store(folder), identity, is_writer
        self._manifest = self._store.read_manifest()
        if self._manifest is not None and self.progress is not None:
            self.refuse_if(first_difference(self._manifest["identity"], identity))

    def refuse_if(self, difference: str | None) -> None:
        if difference is not None:
            raise ValueError(
                f"The checkpoint in {self._store.folder} belongs to another run: it differs in {difference}. "
                "It was left untouched; repeat the original call, or choose another folder."
            )

    @property
    def progress(self) -> dict[str, int] | None:
        """The counters of the last save, if there was one."""
        return None if self._manifest is None else self._manifest["progress"]

    def claim(self) -> None:
        """Mark a folder with no saved work as this run's, which also shows at once whether it can be written."""
        if self.progress is None:
            self._commit(None, None, [])

    def snapshot(self) -> Arrays:
        assert self._manifest is not None
        return self._store.read_arrays(self._manifest["snapshot"])

    def segments(self) -> Iterator[Arrays]:
        assert self._manifest is not None
        return (self._store.read_arrays(entry) for entry in self._manifest["segments"])

    def save(self, progress: dict[str, int], snapshot: Arrays, new_draws: Arrays) -> None:
        if self._is_writer:
            assert self._manifest is not None
            segments = self._manifest["segments"] + ([self._store.write_arrays(new_draws)] if new_draws else [])
            self._commit(progress, self._store.write_arrays(snapshot), segments)

    def _commit(self, progress: dict[str, int] | None, snapshot: Entry | None, segments: list[Entry]) -> None:
        manifest = {"identity": self._identity, "progress": progress, "snapshot": snapshot, "segments": segments}
        if self._is_writer:
            self._store.commit(manifest, segments + ([snapshot] if snapshot else []))
        self._manifest = manifest
