"""Runs the outputs: docs/outputs.md. Each has a thread and only reads the store, so nothing waits for it."""

import contextlib
import json
import os
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from kpmu._errors import KpmuError
from kpmu._monitor.server import Output, Progress
from kpmu._reader.reader import Notify
from kpmu._store import Store

_VERSION = 1
_EVERY_S = 1.0
_LONGEST_WAIT_S = 10.0
_PARTING_S, _LONGEST_PARTING_S = 5.0, 60.0  # at shutdown: to wait for an answer, and to go on sending
_SAVE_EVERY_S = 60.0  # spares a memory card; what is sent again after a power cut only overwrites itself


class _Sender(threading.Thread):
    def __init__(self, output: Output, folder: Path, notify: Notify, on_damage: Notify) -> None:
        super().__init__(daemon=True)
        self._output, self._folder, self._notify, self._on_damage = output, folder, notify, on_damage
        self._path = folder / f"sent-{output.name}.json"
        self.stop = threading.Event()
        self._progress = self._load() or self._first_progress()
        self._saved_at, self._saved_events = 0.0, -1
        self._sent_at, self._all_sent = 0.0, False

    def _first_progress(self) -> Progress:
        with Store(self._folder) as store:
            newest = store.rows("SELECT coalesce(max(finished), 0) FROM events")[0][0]
        return Progress(events=0 if self._output.wants_history else newest)

    def _load(self) -> Progress | None:
        try:
            saved = json.loads(self._path.read_bytes())
            if saved["version"] > _VERSION:
                raise KpmuError(f"{self._path} is from a later release; upgrade kpmu, or delete that file")
            frames = {int(idcode): sorted(map(int, edges)) for idcode, edges in saved["frames"].items()}
            if any(len(edges) % 2 for edges in frames.values()):
                raise ValueError
            return (
                Progress(int(saved["events"]), frames) if saved["to"] == self._output.server.shown else None
            )
        except FileNotFoundError:
            return None
        except (OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError):
            self._notify(f"{self._path} cannot be read, so {self._output.server.shown} is taken to be new")
            return None

    def _save(self, final: bool) -> None:
        progress, spare = self._progress, self._path.with_name(f".{self._path.name}")
        if (
            final
            or progress.events != self._saved_events
            or time.monotonic() > self._saved_at + _SAVE_EVERY_S
        ):
            saved = {"version": _VERSION, "to": self._output.server.shown, **vars(progress)}
            with contextlib.suppress(OSError):  # the recorder tells of a full disk
                spare.write_text(json.dumps(saved), "utf-8")
                os.replace(spare, self._path)
                self._saved_at, self._saved_events = time.monotonic(), progress.events

    def run(self) -> None:
        server, failures = self._output.server, 0
        with contextlib.closing(self._output):
            while True:
                final, more = self.stop.is_set(), False
                try:
                    with Store(self._folder, self._on_damage) as store:
                        more = self._output.send(store, self._progress, final)
                except Exception as error:  # whatever it is, it must not end the output for months
                    if not failures:
                        why = server.without_secrets(str(error) or type(error).__name__)[:300]
                        self._notify(f"cannot send to {server.shown}: {why}; it will be sent what it missed")
                    failures += 1
                else:
                    if failures:
                        self._notify(f"sending to {server.shown} again")
                    failures, self._sent_at, self._all_sent = 0, time.monotonic(), final and not more
                self._save(final)
                if final and not more:
                    return
                self.stop.wait(0 if more else min(_EVERY_S * (1 + failures / 4), _LONGEST_WAIT_S))

    def finish(self, since: float) -> None:
        while self.is_alive() and time.monotonic() < min(
            max(since, self._sent_at) + _PARTING_S, since + _LONGEST_PARTING_S
        ):
            self.join(0.1)
        if not self._all_sent:
            self._notify(
                f"{self._output.server.shown} has not been sent everything; it will be when kpmu monitor next"
                f" runs on this store with --{self._output.name}"
            )


@contextlib.contextmanager
def outputs(
    folder: Path,
    mqtt_url: str | None,
    influx_url: str | None,
    notify: Notify,
    on_damage: Notify = lambda _: None,
) -> Iterator[None]:
    """A bad address raises at once. A server that does not answer is waited for."""
    chosen: list[Output] = []
    if mqtt_url is not None:
        from kpmu._monitor.mqtt import Mqtt

        chosen.append(Mqtt(mqtt_url, folder))
    if influx_url is not None:
        from kpmu._monitor.influx import Influx

        chosen.append(Influx(influx_url, notify))
    senders = [_Sender(each, folder, notify, on_damage) for each in chosen]
    for sender in senders:
        sender.start()
    try:
        yield
    finally:
        for sender in senders:
            sender.stop.set()
        stopped_at = time.monotonic()
        for sender in senders:
            sender.finish(stopped_at)
