"""Adds frames and events to a store."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kpmu._c37 import Batch
from kpmu._errors import KpmuError
from kpmu._events import Event
from kpmu._store import layout
from kpmu._store.layout import HOUR_US
from kpmu._store.reading import Store

_NEXT_FINISHED = "(SELECT coalesce(max(finished), 0) + 1 FROM events)"


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Makes the store if need be, and keeps other monitors out. The lock dies with the process."""
    if folder.exists() and not folder.is_dir():
        raise KpmuError(f"{folder} is a file; give --store a folder")
    folder.mkdir(parents=True, exist_ok=True)
    with layout.explained(folder):
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)
    with closing(lock):
        with layout.explained(folder):
            try:
                lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                raise KpmuError(
                    f"another kpmu monitor is using {folder}; stop that one, or give --store another folder"
                ) from None
            if not layout.is_store(folder):
                layout.create(folder)
        yield


def _identities(batch: Batch) -> NDArray[np.void]:
    """Equal for two copies of a frame. Time alone would not do: leap seconds and clock steps repeat it."""
    measured = [batch.freq_hz, batch.rocof_hz_s, next(iter(batch.magnitudes.values()), batch.freq_hz)]
    with np.errstate(over="ignore", invalid="ignore"):
        bits = [np.nan_to_num(each.astype(np.float32)).view(np.int32) for each in measured]
    table = np.column_stack([batch.time_us, batch.time_quality, batch.stat, *bits])
    return table.view(f"V{table[0].nbytes}").ravel()


def _by_hour(batch: Batch) -> list[Batch]:
    edges = np.flatnonzero(np.diff(batch.time_us // HOUR_US)) + 1
    return [batch[a:b] for a, b in pairwise([0, *edges, len(batch)])] if len(edges) else [batch]


class Writer(Store):
    """For the process that has `claimed` the store."""

    def __init__(self, folder: Path, on_damage: Callable[[str], None] = lambda _: None) -> None:
        super().__init__(folder, on_damage)
        self._earlier_us = dict(self.rows("SELECT idcode, last_us FROM pmus"))

    def add(self, batch: Batch, keep_repeats: bool = False) -> None:
        """All of it or none. A frame that the store already holds is left out.

        With `keep_repeats`, frames later than all that earlier runs stored are kept even if they repeat each
        other, so that a recording reads the same from the store as from its file.
        """
        with layout.transaction(self.database):
            for piece in _by_hour(batch):
                new = keep_repeats and piece.time_us.min() > self._earlier_us.get(piece.idcode, -1)
                if len(fresh := piece if new else self._without_copies(piece)):
                    self._append(fresh)

    def _without_copies(self, batch: Batch) -> Batch:
        first_us, last_us = int(batch.time_us.min()), int(batch.time_us.max())
        overlaps = self.rows("SELECT 1 FROM pmus WHERE idcode = ? AND last_us >= ?", batch.idcode, first_us)
        if not overlaps and (np.diff(batch.time_us) > 0).all():
            return batch
        stored = [_identities(each) for each in self.batches(batch.idcode, first_us, last_us + 1)]
        _, firsts = np.unique(np.concatenate([*stored, _identities(batch)]), return_index=True)
        firsts -= sum(map(len, stored))
        return batch[np.sort(firsts[firsts >= 0])]

    def _append(self, batch: Batch) -> None:
        first_us, last_us = int(batch.time_us.min()), int(batch.time_us.max())
        # Times of arrival would add a fifth to the size, and say nothing about the grid.
        blob = layout.packed(replace(batch, computer_time=np.full_like(batch.time, "NaT")))
        self.database.execute(
            "INSERT INTO journal (idcode, hour, first_us, last_us, frames) VALUES (?, ?, ?, ?, ?)",
            (batch.idcode, first_us // HOUR_US, first_us, last_us, blob),
        )
        self.database.execute(
            "INSERT INTO pmus VALUES (?1, ?2, ?3, ?4, NULL) ON CONFLICT DO UPDATE"
            " SET station = ?2, first_us = min(first_us, ?3), last_us = max(last_us, ?4)",
            (batch.idcode, batch.station, first_us, last_us),
        )

    def log(self, idcode: int, finished: Iterable[Event], unfinished: Iterable[Event]) -> None:
        """`unfinished` replaces the PMU's events under way, since a short one may come to nothing."""
        with layout.transaction(self.database):
            for event in finished:
                self._put(event, _NEXT_FINISHED)
            kept = {self._put(event, "NULL") for event in unfinished}
            for (number,) in self.rows(
                "SELECT id FROM events WHERE finished IS NULL AND +idcode = ?", idcode
            ):
                if number not in kept:
                    self.database.execute("DELETE FROM events WHERE id = ?", (number,))

    def _put(self, event: Event, finished: str) -> int:
        """An event that is found again, as in a recording that is taken in twice, keeps its row."""
        (start_us, family), end_us = event.key, int(event.end.astype(np.int64))
        values = event.idcode, start_us, end_us, family, event.kind, event.channel
        rows = self.database.execute(
            f"INSERT INTO events VALUES (NULL, ?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, {finished})"
            " ON CONFLICT (idcode, start_us, family) DO UPDATE SET end_us = ?3, kind = ?5, channel = ?6,"
            " value = ?7, unit = ?8, swing_hz = ?9, finished = coalesce(finished, excluded.finished)"
            " WHERE finished IS NULL OR end_us <= ?3 RETURNING id",
            (*values, event.value, event.unit, event.swing_hz),
        ).fetchall()
        return rows[0][0] if rows else 0

    def finish_events(self) -> None:
        """Those that were under way when the last monitor was killed end where it last saw them."""
        for (number,) in self.rows("SELECT id FROM events WHERE finished IS NULL"):
            self.database.execute(f"UPDATE events SET finished = {_NEXT_FINISHED} WHERE id = ?", (number,))
