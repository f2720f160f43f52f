"""Sends each second's summary, and the events, in InfluxDB's line protocol."""

import base64
import http.client
import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from urllib.parse import urlencode

import numpy as np

from kpmu._c37 import Batch
from kpmu._c37.timeline import SECOND_US
from kpmu._errors import KpmuError
from kpmu._events import Event
from kpmu._monitor.server import TIMEOUT_S, Progress, Server
from kpmu._reader import Summariser
from kpmu._store import Store
from kpmu._store.reading import FOR_EVER_US, Pmu

_FRAMES_A_REQUEST = 20_000
_EVENTS_A_REQUEST = 1000
_IDLE_S = 3.0  # after this long without frames, the last second will not grow
_SHORT_GAP_US = 3600 * SECOND_US  # a shorter one counts as sent, which keeps the stretches few


def _second_us(time_us: int) -> int:
    return time_us // SECOND_US * SECOND_US


def _tags(**tags: object) -> str:
    """The protocol cannot carry a line break, and its servers disagree about a backslash."""
    texts = {key: re.sub(r"[\\\x00-\x1f]", "_", str(value)) for key, value in sorted(tags.items())}
    return "".join(f",{key}=" + re.sub(r"([,= ])", r"\\\1", text) for key, text in texts.items() if text)


def _line(series: str, time_us: int, fields: dict[str, float]) -> str:
    """The protocol has no NaN, so such a field is left out."""
    text = ",".join(f"{key}={value:.9g}" for key, value in fields.items() if math.isfinite(value))
    return f"{series} {text} {time_us * 1000}\n" if text else ""


def _event_line(event: Event, station: str) -> str:
    series = "kpmu_event" + _tags(
        idcode=event.idcode, station=station, kind=event.kind, channel=event.channel
    )
    fields = {"duration_s": event.duration_s, "value": event.value, "swing_hz": event.swing_hz}
    return _line(series, event.key[0], fields)


def _summary_lines(batch: Batch) -> Iterator[str]:
    summariser, pmu = Summariser(1), {"idcode": batch.idcode, "station": batch.station}
    # An angle is of use only beside another site's of the same instant, so it is the one on the second.
    on_second = np.flatnonzero((batch.time_us % SECOND_US == 0) & batch.good)
    row_at = dict(zip(batch.time_us[on_second].tolist(), on_second.tolist(), strict=True))
    series = {
        name: "kpmu_phasor" + _tags(**pmu, channel=name, unit=unit) for name, unit in batch.units.items()
    }
    for summary in filter(None, (summariser.add(batch), summariser.flush())):
        statistics = {"": summary.mean, "_min": summary.minimum, "_max": summary.maximum}
        for row, time_us in enumerate(summary.time.view(np.int64).tolist()):
            fields = {"frames": summary.frames[row], "flagged": summary.flagged[row]}
            for key in ("freq_hz", "rocof_hz_s"):
                fields |= {key + ending: values[key][row] for ending, values in statistics.items()}
            yield _line("kpmu" + _tags(**pmu), time_us, fields)
            for name in series:
                fields = {"mag" + ending: values[f"{name}_mag"][row] for ending, values in statistics.items()}
                if time_us in row_at:
                    fields["angle_deg"] = math.degrees(batch.angles_rad[name][row_at[time_us]])
                yield _line(series[name], time_us, fields)


def _whole_seconds(batches: Iterator[Batch]) -> tuple[list[Batch], int | None]:
    """About a request's worth, joined where they are alike, and the time from which more remains."""
    groups: list[list[Batch]] = []
    count, rest_us = 0, None
    for batch in batches:
        if rest_us is None and count + len(batch) > _FRAMES_A_REQUEST:
            rest_us = _second_us(int(batch.time_us[: _FRAMES_A_REQUEST - count + 1].max())) + SECOND_US
        own, count = batch if rest_us is None else batch[batch.time_us < rest_us], count + len(batch)
        if groups and own.like(groups[-1][0]):
            groups[-1].append(own)
        elif len(own):
            groups.append([own])
        if len(own) < len(batch):
            break
    return [Batch.concat(group) for group in groups], rest_us


class Influx:
    name, wants_history = "influx", True

    def __init__(self, url: str, notify: Callable[[str], None]) -> None:
        server = Server(url, self.name, {"http": 8086, "https": 443}, "http://HOST:8086/write?db=kpmu")
        self.server, self._notify, self._told_of_refusal = server, notify, False
        self._path = server.path if server.path.strip("/") else "/write"
        self._query = dict(server.query)
        self._query.pop("precision", None)  # times are in the default, nanoseconds
        if self._path == "/write":
            self._query.setdefault("db", "kpmu")
        self._headers = {}
        if server.token:
            self._headers["Authorization"] = f"Token {server.token}"
        elif server.user or server.password:
            server.secrets.append(base64.b64encode(f"{server.user}:{server.password}".encode()).decode())
            self._headers["Authorization"] = f"Basic {server.secrets[-1]}"
        self._newest: dict[int, tuple[int, float]] = {}  # each PMU's latest time, and since when it has been
        self._journal_id: int | None = None  # the last row that has been seen

    def close(self) -> None:
        pass

    def send(self, store: Store, progress: Progress, final: bool) -> bool:
        events, pmus = store.finished_events(progress.events, _EVENTS_A_REQUEST), store.pmus()
        self._note_arrivals(store, progress)
        stations = {pmu.idcode: pmu.latest.station for pmu in pmus}
        if events:
            self._write("".join(_event_line(each, stations.get(each.idcode, "")) for _, each in events))
            progress.events = events[-1][0]
        more = [self._send_frames(store, pmu, progress, final) for pmu in pmus]
        return any(more) or len(events) == _EVENTS_A_REQUEST

    def _note_arrivals(self, store: Store, progress: Progress) -> None:
        """A second that gets more frames is due again, as after the clock has stepped back."""
        if self._journal_id is None:
            self._journal_id = store.rows("SELECT coalesce(max(id), 0) FROM journal")[0][0]
        query = "SELECT id, idcode, first_us, last_us FROM journal WHERE id > ? ORDER BY id"
        for number, idcode, first_us, last_us in store.rows(query, self._journal_id):
            progress.mark(idcode, _second_us(first_us), _second_us(last_us) + SECOND_US, sent=False)
            self._journal_id = number

    def _send_frames(self, store: Store, pmu: Pmu, progress: Progress, final: bool) -> bool:
        newest_us = int(pmu.latest.time_us[-1])
        if self._newest.get(pmu.idcode, (None,))[0] != newest_us:
            self._newest[pmu.idcode] = newest_us, time.monotonic()
        idle = final or time.monotonic() - self._newest[pmu.idcode][1] > _IDLE_S
        limit_us = FOR_EVER_US if idle else _second_us(newest_us)
        for from_us, until_us in progress.unsent(pmu.idcode, limit_us):
            if from_us < until_us and (span_us := store.first_span_us(pmu.idcode, from_us, until_us)):
                start_us = _second_us(span_us[0]) if span_us[0] - from_us >= _SHORT_GAP_US else from_us
                end_us = min(_second_us(span_us[1]) + SECOND_US, until_us)
                batches, rest_us = _whole_seconds(store.batches(pmu.idcode, start_us, end_us))
                self._write("".join(line for batch in batches for line in _summary_lines(batch)))
                end_us = min(rest_us or end_us, end_us)
                progress.mark(pmu.idcode, start_us, end_us, sent=True)
                return end_us < limit_us
        return False

    def _write(self, lines: str) -> None:
        if not lines:
            return
        status, answer = self._post(self._path, self._query, lines)
        if status == 404 and "database not found" in answer and "db" in self._query:
            name = re.sub(r'(["\\])', r"\\\1", self._query["db"])
            path = self._path.removesuffix("write") + "query"
            self._post(path, self._query | {"q": f'CREATE DATABASE "{name}"'}, "")
            status, answer = self._post(self._path, self._query, lines)
        if status in (400, 422) and re.search("partial write|unable to parse", answer):
            # Those points would be refused for ever, and hold up all that follows them.
            if not self._told_of_refusal:
                self._told_of_refusal = True
                self._notify(f"{self.server.shown} refused some points, which are left out: {answer}")
        elif status in (401, 403):
            raise KpmuError("it refuses the login; set KPMU_INFLUX_TOKEN, or KPMU_INFLUX_USER and _PASSWORD")
        elif status != 204:
            raise KpmuError(f"it answers {status}, {answer or 'and no more'}")

    def _post(self, path: str, query: dict[str, str], body: str) -> tuple[int, str]:
        """No redirection is followed, since it would take the password elsewhere."""
        kind = http.client.HTTPSConnection if self.server.secure else http.client.HTTPConnection
        with closing(kind(self.server.host, self.server.port, timeout=TIMEOUT_S)) as connection:
            connection.request(
                "POST", f"{path}?{urlencode(query)}", body.encode(errors="replace"), self._headers
            )
            response = connection.getresponse()
            answer = self.server.without_secrets(response.read(4096).decode(errors="replace"))
            return response.status, " ".join(answer.split())[:200]
