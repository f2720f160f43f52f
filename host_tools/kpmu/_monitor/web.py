"""The page's server. It has no request that changes anything."""

import csv
import gzip
import io
import ipaddress
import math
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from kpmu._errors import KpmuError
from kpmu._monitor import views
from kpmu._monitor.health import Health
from kpmu._monitor.recorder import Recorder
from kpmu._reader.csv_writer import CsvWriter
from kpmu._store import Store
from kpmu._streams.clients import listen
from kpmu._streams.links import address_text
from kpmu._streams.writers import inert

_HEADERS = [
    # Plotly styles its elements inline. Scripts come from this server alone.
    (
        "Content-Security-Policy",
        "default-src 'self'; style-src 'self' 'unsafe-inline'; frame-ancestors 'none'",
    ),
    ("X-Content-Type-Options", "nosniff"),
]
_LATEST_MS = 2**32 * 1000  # of a C37.118 timestamp
_SILENT_S = 3
_MOST_EVENTS = 5000
_MOST_SHADED_EVENTS = 200


def _number(request: Request, name: str, low: float, high: float, default: float | None = None) -> float:
    """Brought into the range from `low` to `high`."""
    try:
        value = float(request.query_params.get(name, math.nan if default is None else default))
    except ValueError:
        value = math.nan
    if math.isnan(value):
        raise HTTPException(400, f"give {name} as a number")
    return min(max(value, low), high)


def _range(request: Request) -> views.Range:
    start_us, end_us = (
        round(1e3 * _number(request, name, -_LATEST_MS, _LATEST_MS)) for name in ("from", "to")
    )
    if end_us <= start_us:
        raise HTTPException(400, "give a range whose end, to, is after its start, from")
    return views.Range(start_us, end_us, round(_number(request, "points", 100, 2000, default=1000)))


def _pmu(request: Request, store: Store, name: str = "pmu") -> int:
    idcode = round(_number(request, name, -1, 0x10000))
    if not store.rows("SELECT 1 FROM pmus WHERE idcode = ?", idcode):
        raise HTTPException(404, f"the store has no PMU with IDCODE {idcode}")
    return idcode


def _history(request: Request, store: Store) -> Any:
    return views.charts(store, _pmu(request, store), _range(request))


def _angle(request: Request, store: Store) -> Any:
    return views.angle(store, (_pmu(request, store), _pmu(request, store, "other")), _range(request))


def _events(request: Request, store: Store) -> Any:
    """The newest first."""
    ends_ms = _number(request, "from", 0, _LATEST_MS, 0), _number(request, "to", 0, _LATEST_MS, _LATEST_MS)
    found = store.events(
        "idcode = ?1 AND end_us >= 1e3 * ?2 AND start_us < 1e3 * ?3 AND ?4 IN ('', kind)"
        " ORDER BY start_us DESC LIMIT ?5",
        *(_pmu(request, store), *ends_ms, request.query_params.get("kind", "")),
        round(_number(request, "most", 1, _MOST_EVENTS, _MOST_SHADED_EVENTS)),
    )
    return [views.event(each) for each in found]


def _event(request: Request, store: Store) -> Any:
    found = store.events("id = ?", _number(request, "id", 0, 2**53))
    return {"event": views.event(found[0]), "waveform": views.waveform(store, found[0])} if found else None


def _download(request: Request, store: Store, what: str, content: Iterator[bytes]) -> Response:
    start = np.datetime64(_range(request).start_us // 1_000_000, "s")
    name = f"kpmu_{_pmu(request, store)}_{start}_{what}.csv".replace(":", "")
    return StreamingResponse(
        content, 200, {"Content-Disposition": f'attachment; filename="{name}"'}, "text/csv"
    )


def _frames_csv(request: Request, store: Store) -> Response:
    idcode, view, folder = _pmu(request, store), _range(request), store.folder

    def content() -> Iterator[bytes]:
        file = io.BytesIO()
        # The download outlives the request's store.
        with Store(folder, store.on_damage) as own, closing(CsvWriter(file)) as writer:
            for batch in own.batches(idcode, view.start_us, view.end_us):
                writer.write([batch])
                yield file.getvalue()
                file.seek(0)
                file.truncate()

    return _download(request, store, "frames", content())


def _summary_csv(request: Request, store: Store) -> Response:
    drawn = views.history(store, _pmu(request, store), _range(request), single_frames=False)
    columns = {
        inert(f"{name}_{key}"): values[key].tolist()
        for name, values in drawn.channels.items()
        for key in ("min", "mean", "max")
        if not name.endswith("_angle_deg") and (key == "mean" or name not in ("flagged", "placed"))
    }
    times = np.datetime_as_string(drawn.time_us.view("datetime64[us]"), timezone="UTC")
    csv.writer(text := io.StringIO()).writerows(
        [["time", *columns], *zip(times, *columns.values(), strict=True)]
    )
    return _download(request, store, "summary", iter([text.getvalue().encode()]))


@cache
def _plotly_gzip() -> bytes:
    """Found without importing the package, which is large and has nothing else that is needed."""
    package = find_spec("plotly")
    assert package and package.origin
    return gzip.compress((Path(package.origin).parent / "package_data/plotly.min.js").read_bytes(), 3)


def _plotly(_: Request) -> Response:
    headers = {"Content-Encoding": "gzip", "Cache-Control": "max-age=604800"}
    return Response(_plotly_gzip(), 200, headers, "text/javascript")


def _application(folder: Path, recorder: Recorder, health: Health, hosts: list[str]) -> Starlette:
    def status(_: Request, store: Store) -> Any:
        pmus = []
        for (idcode,) in store.rows("SELECT idcode FROM pmus ORDER BY 1"):
            followed = recorder.followed.get(idcode)
            pmu = views.reading(followed.newest if followed else store.latest(idcode))
            pmu |= {"silent_s": None, "now_ms": pmu["last_ms"] + 1}
            if followed and followed.live:
                silent = followed.silent_s() > _SILENT_S + 1 / (followed.newest.rate_fps or 1)
                pmu |= (
                    {"silent_s": followed.silent_s(), "now_ms": followed.now_us() / 1e3}
                    if silent
                    else {"silent_s": 0}
                )
            pmus.append(pmu)
        sizes = {"store_bytes": store.bytes_without_waveforms(), "free_bytes": shutil.disk_usage(folder).free}
        return {"pmus": pmus, "problems": health.problems(), **sizes}

    def route(name: str, answer: Callable[[Request, Store], Any]) -> Route:
        def endpoint(request: Request) -> Response:
            try:
                with Store(folder, health.notify_once) as store:
                    result = answer(request, store)
            except (KpmuError, OSError) as error:
                raise HTTPException(503, str(error)) from None
            return result if isinstance(result, Response) else JSONResponse(result)

        return Route(f"/api/{name}", endpoint)

    answers = {"status": status, "history": _history, "angle": _angle, "events": _events, "event": _event}
    answers |= {"frames.csv": _frames_csv, "summary.csv": _summary_csv}
    routes = [
        *(route(*each) for each in answers.items()),
        Route("/plotly.min.js", _plotly),
        Mount("/", StaticFiles(directory=Path(__file__).parent / "page", html=True)),
    ]
    return Starlette(routes=routes, middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=hosts)])


@contextmanager
def serving(folder: Path, recorder: Recorder, health: Health, host: str, port: int) -> Iterator[str]:
    """Serves on a thread, and gives the page's address."""
    with closing(listen(host, port)) as listener:
        address = address_text(listener.getsockname())
        # Another site, open in the user's browser, could give one of its own names the loopback address.
        private = ipaddress.ip_address(listener.getsockname()[0]).is_loopback
        hosts = ["localhost", "127.0.0.1", host, address.rpartition(":")[0]] if private else ["*"]
        config = uvicorn.Config(
            _application(folder, recorder, health, hosts),
            headers=_HEADERS,
            log_level="error",
            server_header=False,
            lifespan="off",
            ws="none",
        )
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        try:
            yield f"http://{address}"
        finally:
            server.should_exit = True
            thread.join(2)  # a download may go on for long
