"""Reads a store, also while a monitor writes to it."""

import errno
import math
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from kpmu._c37 import Batch
from kpmu._errors import KpmuError
from kpmu._events.event import Event, instant
from kpmu._reader import parquet_file
from kpmu._reader.rates import Rates
from kpmu._store import layout
from kpmu._store.layout import HOUR_US

FOR_EVER_US = 1 << 62
_BLOBS_A_BATCH = 600
_EVENT = "idcode, start_us, end_us, kind, channel, value, swing_hz"
_PASSING_ERRORS = (errno.EACCES, errno.EMFILE, errno.ENFILE, errno.ENOMEM)  # the file may well be sound


class Pmu(NamedTuple):
    idcode: int
    last_us: int  # the latest time of all its frames
    latest: Batch  # the frames that it gave last, which are from an earlier time if its clock stepped back


class Logged(NamedTuple):
    id: int
    event: Event
    finished: bool


def _event(idcode: int, start_us: int, end_us: int, kind: str, channel: str, *numbers: float | None) -> Event:
    value, swing_hz = (math.nan if each is None else each for each in numbers)
    start, end = instant(start_us), instant(end_us)
    return Event(
        start=start, end=end, idcode=idcode, kind=kind, channel=channel, value=value, swing_hz=swing_hz
    )


class Store:
    """For one thread at a time. Times are in microseconds since 1970, and a range leaves out its end.

    `on_damage` is given the same text each time that a read passes over a damaged file.
    """

    def __init__(self, folder: Path, on_damage: Callable[[str], None] = lambda _: None) -> None:
        self.folder, self.on_damage = folder, on_damage
        with layout.explained(folder):
            self.database: sqlite3.Connection = layout.connect(folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def rows(self, query: str, *parameters: Any) -> list[Any]:
        with layout.explained(self.folder):
            return self.database.execute(query, parameters).fetchall()

    def pmus(self) -> list[Pmu]:
        rows = self.rows("SELECT idcode, last_us FROM pmus ORDER BY 1")
        return [Pmu(idcode, last_us, self.latest(idcode)) for idcode, last_us in rows]

    def latest(self, idcode: int) -> Batch:
        """The frames that a PMU of `pmus` gave last: about a second's worth."""
        (blob,) = self.rows(
            "SELECT coalesce((SELECT frames FROM journal WHERE id ="
            " (SELECT max(id) FROM journal WHERE idcode = ?1)), newest) FROM pmus WHERE idcode = ?1",
            idcode,
        )[0]
        return last_second(layout.unpacked([blob])[-1])

    def batches(
        self, idcode: int | None = None, start_us: int | None = None, end_us: int | None = None
    ) -> Iterator[Batch]:
        """Hour by hour, and within an hour, one PMU after the other."""
        start_us, end_us = start_us or 0, FOR_EVER_US if end_us is None else end_us
        idcodes = "SELECT idcode FROM pmus WHERE idcode = coalesce(?1, idcode)"
        wanted = f"idcode IN ({idcodes}) AND hour BETWEEN ?2 AND ?3"
        for hour, each in self.rows(
            f"SELECT hour, idcode FROM files WHERE {wanted}"
            f" UNION SELECT hour, idcode FROM journal WHERE {wanted} ORDER BY 1, 2",
            *(idcode, start_us // HOUR_US, end_us // HOUR_US),
        ):
            for batch in self._hour(each, hour, start_us, end_us):
                inside = (start_us <= batch.time_us) & (batch.time_us < end_us)
                if inside.any():
                    yield batch if inside.all() else batch[inside]

    def _hour(self, idcode: int, hour: int, start_us: int, end_us: int) -> Iterator[Batch]:
        # One query, since frames may move from the journal to a file between two.
        wanted = "idcode = ?1 AND hour = ?2 AND last_us >= ?3 AND first_us < ?4"
        rows = self.rows(
            f"SELECT first_us, path, NULL, 0 AS id FROM files WHERE {wanted} UNION ALL"
            f" SELECT first_us, NULL, frames, id FROM journal WHERE {wanted} ORDER BY id",
            *(idcode, hour, start_us, end_us),
        )
        journal = [row for row in rows if row[1] is None]
        for _, path, *_ in sorted([row for row in rows if row[1]] + journal[:1], key=lambda row: row[0]):
            if path is None:
                for first in range(0, len(journal), _BLOBS_A_BATCH):
                    with layout.explained(self.folder):
                        yield from layout.unpacked(row[2] for row in journal[first : first + _BLOBS_A_BATCH])
            else:
                yield from self._file(self.folder / path, start_us, end_us)

    def _file(self, path: Path, start_us: int, end_us: int) -> Iterator[Batch]:
        try:
            for batches in parquet_file.deliveries(path, start_us, end_us, Rates()):
                yield from batches
        except FileNotFoundError:  # old hours may be deleted or moved away
            pass
        except (KpmuError, OSError) as error:
            if isinstance(error, OSError) and error.errno in _PASSING_ERRORS:
                raise
            self.on_damage(
                f"{path} is damaged, so frames in it are left out; restore it if you have a backup"
            )

    def first_span_us(self, idcode: int, start_us: int, end_us: int) -> tuple[int, int] | None:
        """From first to last, the earliest hour's files and journal rows that reach into the range."""
        wanted = "idcode = ?1 AND hour BETWEEN ?2 / ?4 AND ?3 / ?4 AND last_us >= ?2 AND first_us < ?3"
        spans = self.rows(
            "SELECT min(first_us), max(last_us)"
            f" FROM (SELECT hour, first_us, last_us FROM files WHERE {wanted}"
            f" UNION ALL SELECT hour, first_us, last_us FROM journal WHERE {wanted})"
            " GROUP BY hour ORDER BY hour LIMIT 1",
            *(idcode, start_us, end_us, HOUR_US),
        )
        return spans[0] if spans else None

    def finished_events(self, after: int, limit: int) -> list[tuple[int, Event]]:
        """Each with its number in the order of finishing."""
        query = f"SELECT finished, {_EVENT} FROM events WHERE finished > ? ORDER BY finished LIMIT ?"
        return [(number, _event(*rest)) for number, *rest in self.rows(query, after, limit)]

    def events(self, condition: str, *parameters: Any) -> list[Logged]:
        """`condition` is SQL, and may end in an order and a limit."""
        rows = self.rows(f"SELECT id, finished, {_EVENT} FROM events WHERE {condition}", *parameters)
        return [Logged(number, _event(*rest), finished is not None) for number, finished, *rest in rows]

    def waveform(self, event: Event) -> Path:
        """Where the event's waveform is, if it has one."""
        return self.folder / layout.waveform_path(event.idcode, *event.key)

    def bytes_without_waveforms(self) -> int:
        query = (
            "SELECT total(bytes) + (SELECT page_count * page_size FROM pragma_page_count, pragma_page_size)"
        )
        return int(self.rows(f"{query} FROM files")[0][0])


def last_second(batch: Batch) -> Batch:
    return batch[-max(1, math.ceil(batch.rate_fps)) :]
