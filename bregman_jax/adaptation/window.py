"""The recent iterations that warm-up fits to, in bounded memory."""

import numpy as np

_MAX_ROWS = 4096
_MAX_NUMBERS = 2**24


def row_budget(row_size: int) -> int:
    """How many rows of this size a window may hold."""
    return int(np.clip(_MAX_NUMBERS // row_size, 16, _MAX_ROWS))


class Window:
    """Named arrays with one entry for each recorded iteration. When full, it forgets the oldest."""

    def __init__(self, columns: dict[str, np.ndarray] | None = None) -> None:
        self._columns = {name: list(entries) for name, entries in (columns or {}).items()}

    def add(self, capacity: int, **entries: np.ndarray) -> None:
        for name, entry in entries.items():
            column = self._columns.setdefault(name, [])
            column.append(entry)
            del column[:-capacity]

    def __getitem__(self, name: str) -> np.ndarray:
        return np.asarray(self._columns[name], np.float64)

    def pooled(self, name: str) -> np.ndarray:
        """All chains' rows, chain after chain, so that the two halves are nearly independent."""
        return np.concatenate(self[name].swapaxes(0, 1))

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(entries) for name, entries in self._columns.items()}
