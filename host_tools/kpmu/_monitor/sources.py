"""Reads the monitor's sources. A live one is waited for as long as it takes."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from kpmu._c37 import Batch, Config, Frame, Message
from kpmu._capture.saver import WaveformSaver
from kpmu._errors import KpmuError
from kpmu._events import Event
from kpmu._monitor.health import Health
from kpmu._output import quoted
from kpmu._reader import Reader, open_reader
from kpmu._store import layout
from kpmu._streams import DEFAULT_BAUD, Stream
from kpmu._streams.bridge import Bridge
from kpmu._streams.sources import connector

_GATHER_S = 1.0  # a kill loses what is being gathered, and shorter batches cost more to store
_RETRY_S = 1.0
_GIVEN_UP_S = 10.0
_RECORDINGS = (".c37", ".csv", ".parquet", ".pcap", ".pcapng", ".gz")


@dataclass(frozen=True, eq=False)
class Source:
    name: str
    baud: int = DEFAULT_BAUD
    idcode: int | None = None
    config: Path | None = None

    def is_live(self) -> bool:
        """A path that does not exist is a port yet to be plugged in, unless it is named like a file."""
        path = Path(self.name)
        absent = "://" not in self.name and self.name != "-" and not path.exists()
        return (absent and path.suffix.lower() not in _RECORDINGS) or bool(connector(self.name, self.baud))

    def open(self, notify: Callable[[str], None], **options: Any) -> Reader:
        return open_reader(
            self.name,
            place=True,
            one_sender=True,
            baud=self.baud,
            idcode=self.idcode,
            config=self.config,
            notify=notify,
            **options,
        )

    def recorded(self, notify: Callable[[str], None]) -> Iterator[Batch]:
        twins = _Twins()
        with self.open(notify) as reader:
            for _, batches in reader.deliveries():
                for batch in batches:
                    if not batch.config and (evidence := twins.evidence(batch)):
                        raise KpmuError(
                            f"{self.name} has two devices with IDCODE {batch.idcode} ({evidence}), which a"
                            " store would mix; give one device's rows another number in the idcode column"
                        )
                yield from batches


class _Twins:
    """Finds two devices with one IDCODE in a table. One that is renamed or reconnects is not two at once."""

    def __init__(self) -> None:
        # Each name's first and last time, kept by the hour so that one wrong date spans nothing.
        self._spans_us: dict[tuple[int, str, int], dict[str, tuple[int, int]]] = {}

    def evidence(self, batch: Batch) -> str:
        """What shows a second device, or ""."""
        # A leap second repeats times too, but with other leap bits.
        repeated = (np.diff(batch.time_us) == 0) & (np.diff(batch.time_quality >> 4) == 0)
        if np.count_nonzero(repeated & (np.abs(np.diff(batch.freq_hz)) > 0)) > 1 + len(batch) / 4:
            return "rows of the same time have different frequencies"
        dated = batch.dated | bool(batch.device)  # each restart counts from 1970 again
        times_us = batch.time_us[dated]
        for column, names in ("station", [batch.station] * len(times_us)), ("sender", batch.sender[dated]):
            rows = zip(names, (times_us // layout.HOUR_US).tolist(), times_us.tolist(), strict=True)
            for (cell, hour), run in groupby(rows, lambda row: row[:2]):
                if not (name := cell.partition(">")[0] if column == "sender" else cell):
                    continue
                run_us = [row[2] for row in run]
                first_us, last_us = min(run_us), max(run_us)
                spans_us = self._spans_us.setdefault((batch.idcode, column, hour), {})
                for other, (from_us, until_us) in spans_us.items():
                    if other != name and from_us <= last_us and first_us <= until_us:
                        return f"its {column} column has both {quoted(other)} and {quoted(name)}"
                from_us, until_us = spans_us.get(name, (first_us, last_us))
                spans_us[name] = min(from_us, first_us), max(until_us, last_us)
        return ""


class Owners:
    """An IDCODE belongs to the source that gave it first, since the store knows a PMU by that alone.

    It is free again once that source has gone on to give only others, as when two USB ports swap names.
    """

    def __init__(self) -> None:
        self._sources: dict[int, Source] = {}
        self._heard_s: dict[Source, dict[int, float]] = {}  # when each last gave each of its IDCODEs

    def clash(self, source: Source, idcode: int, now_s: float = 0.0) -> str:
        """What is wrong, or "". A recording gives no time, and so keeps its IDCODEs."""
        self._heard_s.setdefault(source, {})[idcode] = now_s
        owner = self._sources.setdefault(idcode, source)
        heard_s = self._heard_s[owner]
        if owner is source or max(heard_s.values()) > heard_s[idcode] + _GIVEN_UP_S:
            self._sources[idcode] = source
            return ""
        return (
            f"{source.name} is not recorded, because it has IDCODE {idcode}, as {owner.name} has; give each"
            " PMU its own, as with kpmu config idcode=2, and give the parts of one recording as a folder"
        )

    def idcodes(self, source: Source) -> list[int]:
        return [idcode for idcode, owner in list(self._sources.items()) if owner is source]


class SharedBridge:
    """`--serve`: the sources' threads take turns at one bridge."""

    def __init__(self, bridge: Bridge) -> None:
        self._bridge, self._lock, self._owners = bridge, threading.Lock(), Owners()

    def relay(self, source: Source, stream: Stream, messages: list[Message]) -> None:
        def own(message: Message) -> bool:
            described = message if isinstance(message, Config | Frame) else message.config
            return not self._owners.clash(source, described.idcode, time.monotonic())

        with self._lock:
            self._bridge.relay(stream, list(filter(own, messages)))


class LiveSource:
    def __init__(self, source: Source, folder: Path, health: Health, bridge: SharedBridge | None) -> None:
        self.source, self._folder, self._health, self._bridge = source, folder, health, bridge
        self._wanted: deque[tuple[Event, np.datetime64]] = deque()

    def want_waveform(self, event: Event, board_time: np.datetime64) -> None:
        """For any thread."""
        self._wanted.append((event, board_time))

    def read(self, deliver: Callable[[Batch], None], stop: threading.Event) -> None:
        name = self.source.name
        while not stop.is_set():
            try:
                for batches in self._deliveries():
                    if batches:
                        self._health.clear(name, f"{name} is sending frames")
                    for batch in batches:
                        deliver(batch)
                    if stop.is_set():
                        return
            except (KpmuError, OSError) as error:
                self._health.report(name, f"waiting for {name}: {error}")
                stop.wait(_RETRY_S)

    def _deliveries(self) -> Iterator[list[Batch]]:
        source, notify = self.source, self._health.notify

        def on_messages(messages: list[Message]) -> None:
            if self._bridge:
                self._bridge.relay(source, stream, messages)
            while self._wanted:
                event, board_time = self._wanted.popleft()
                saver.want(event, self._folder / layout.waveform_path(event.idcode, *event.key), board_time)
            saver.see(messages)

        with source.open(notify, gather_s=_GATHER_S, on_messages=on_messages) as reader:
            if not reader.stream:
                raise KpmuError(
                    "it has appeared as a file, not as a port; start the monitor again to take it in"
                )
            stream = reader.stream
            with closing(WaveformSaver(stream, notify)) as saver:
                for _, batches in reader.deliveries():
                    yield batches
