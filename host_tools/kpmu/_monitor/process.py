"""The monitor's threads, and the order in which they start and stop."""

import queue
import shlex
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from kpmu._c37 import Batch
from kpmu._errors import KpmuError
from kpmu._events import Thresholds
from kpmu._monitor.health import Health
from kpmu._monitor.outputs import outputs
from kpmu._monitor.recorder import Recorder
from kpmu._monitor.sources import LiveSource, Owners, SharedBridge, Source
from kpmu._monitor.web import serving
from kpmu._output import printable
from kpmu._store import Store, is_store
from kpmu._store.housekeeping import Housekeeper
from kpmu._store.layout import explained
from kpmu._store.writing import Writer, claimed
from kpmu._streams.bridge import Bridge
from kpmu._streams.clients import Clients

_TICK_S = 0.2
_TIDY_S = 10
_RETRY_S = 1
_PARTING_S = 2  # how long a source's thread is waited for; one that is still connecting has nothing to give


@dataclass(frozen=True, kw_only=True)
class Options:
    folder: Path
    sources: list[Source]
    host: str = "127.0.0.1"
    port: int = 0
    thresholds: Thresholds = field(default_factory=Thresholds)
    keep_days: float | None = None
    max_gb: float | None = None
    serve: tuple[str, int] | None = None
    mqtt_url: str | None = None
    influx_url: str | None = None


class Monitor:
    """Live frames queue for the thread that calls `run`, so a slow disk does not hold up a port."""

    def __init__(self, options: Options, writer: Writer, housekeeper: Housekeeper, health: Health) -> None:
        self.recorder = Recorder(writer, options.thresholds, health)
        self._housekeeper, self._health = housekeeper, health
        self._owners = Owners()
        self._arrivals: queue.SimpleQueue[tuple[LiveSource, Batch]] = queue.SimpleQueue()
        self._tidying = threading.Lock()
        self._stop = threading.Event()
        self._failure: Exception | None = None

    def run(self, live: list[LiveSource], recordings: list[Source], stopped: Callable[[], bool]) -> None:
        readers = [self._thread(each.read, partial(self._arrive, each), self._stop) for each in live]
        importer = self._thread(self._take_in, recordings)
        housekeeper = self._thread(self._keep_house)
        try:
            while not (stopped() or self._failure) and (live or not recordings or importer.is_alive()):
                time.sleep(_TICK_S)
                self._record()
                self.recorder.watch_silence()
        finally:
            self._stop.set()
            deadline = time.monotonic() + _PARTING_S
            for thread in (*readers, importer):
                thread.join(max(0, deadline - time.monotonic()))
            self._record()
            for idcode in self.recorder.followed:
                self.recorder.end(idcode)
            self.recorder.flush()
            housekeeper.join()
            self.tidy(everything=True)
        if self._failure:
            raise self._failure

    def tidy(self, everything: bool = False) -> bool:
        with self._tidying:
            return self._health.writes("housekeeper", partial(self._housekeeper.tidy, everything))

    def _thread(self, job: Callable[..., None], *arguments: object) -> threading.Thread:
        """An error in any thread ends the monitor, which is better than one that only seems to record."""

        def guarded() -> None:
            try:
                job(*arguments)
            except Exception as error:
                self._failure = self._failure or error

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def _arrive(self, live: LiveSource, batch: Batch) -> None:
        self._arrivals.put((live, batch))

    def _record(self) -> None:
        for _ in range(self._arrivals.qsize()):
            live, batch = self._arrivals.get()
            topic = f"{live.source.name} clashes"
            new = batch.idcode not in self._owners.idcodes(live.source)
            if clash := self._owners.clash(live.source, batch.idcode, time.monotonic()):
                self._health.report(topic, clash)
                continue
            if new:
                self._health.clear(topic)
            self.recorder.take(batch, live.want_waveform)
        self.recorder.flush()

    def _keep_house(self) -> None:
        while not self._stop.wait(_TIDY_S if self.tidy() else _RETRY_S):
            pass

    def _take_in(self, recordings: list[Source]) -> None:
        """A recording can wait for the disk and the housekeeping, so it does, and loses nothing."""
        for source in recordings:
            for batch in source.recorded(self._health.notify):
                if clash := self._owners.clash(source, batch.idcode):
                    raise KpmuError(clash)
                self.recorder.take(batch)
                while not (self.recorder.flush() and self.tidy()) and not self._stop.wait(_RETRY_S):
                    pass
                if self._stop.is_set():
                    return
            for idcode in self._owners.idcodes(source):
                self.recorder.end(idcode)


def _wait_for_room(folder: Path, health: Health, stopped: Callable[[], bool]) -> None:
    """Even to open a store takes a little of the disk."""

    def try_opening() -> None:
        if not is_store(folder):
            with claimed(folder):
                pass
        Store(folder).close()

    while health.disk_is_full() and not health.writes("recorder", try_opening) and not stopped():
        time.sleep(_RETRY_S)


def run(options: Options, stopped: Callable[[], bool], tell: Callable[[str], None]) -> None:
    """Until `stopped` says so, or the sources, if all are recordings, have been taken in."""

    def notify(text: str) -> None:
        with suppress(OSError):  # the terminal may be gone, or the log be on the disk that is full
            tell(text)

    folder, health = options.folder, Health(options.folder, notify)
    live = [each for each in options.sources if each.is_live()]
    recordings = [each for each in options.sources if each not in live]
    if not options.sources and not is_store(folder):
        raise KpmuError(
            f"there is no store in {folder}; give a SOURCE to record into it, such as /dev/ttyUSB0"
        )
    if options.serve and not live:
        raise KpmuError("--serve passes on a live source; to replay a recording, use kpmu serve")
    _wait_for_room(folder, health, stopped)
    with ExitStack() as stack:
        stack.enter_context(claimed(folder))
        stack.enter_context(explained(folder))
        writer = stack.enter_context(Writer(folder, health.notify_once))
        housekeeper = stack.enter_context(Housekeeper(folder, options.keep_days, options.max_gb))
        monitor = Monitor(options, writer, housekeeper, health)
        bridge = None
        if options.serve:
            clients = stack.enter_context(closing(Clients(*options.serve, False, notify, option="--serve")))
            bridge = SharedBridge(Bridge(clients, notify))
        stack.enter_context(outputs(folder, options.mqtt_url, options.influx_url, notify, health.notify_once))
        url = stack.enter_context(serving(folder, monitor.recorder, health, options.host, options.port))
        print(url, flush=True)
        if bridge:
            print(f"Serving the frames on {clients.url}", flush=True)
        monitor.run([LiveSource(each, folder, health, bridge) for each in live], recordings, stopped)
    recorder = monitor.recorder
    if options.sources:
        print(f"Recorded {recorder.frames} frames and {recorder.events} events in {printable(str(folder))}.")
    if recordings and not live:
        print(f"To see them: kpmu monitor --store {printable(shlex.quote(str(folder)))}")
    if unwritten := recorder.unwritten_frames():
        raise KpmuError(f"{unwritten} frames could not be written to {folder}; keep more of its disk free")
