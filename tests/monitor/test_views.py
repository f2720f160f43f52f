"""What the page is given, against a grid in closed form."""

import io
from contextlib import contextmanager
from urllib.error import HTTPError

import numpy as np
import pandas
import pytest

from kpmu._events import Thresholds
from kpmu._monitor.health import Health
from kpmu._monitor.recorder import Recorder
from kpmu._monitor.web import serving
from kpmu._store.writing import Writer
from support.monitoring import START_S, batch_of, fetch, fill

GAP_S = (3000, 4200)
SAG_S = 100.5  # one frame


@contextmanager
def served(folder, host="127.0.0.1"):
    health = Health(folder, print)
    with (
        Writer(folder) as writer,
        serving(folder, Recorder(writer, Thresholds(), health), health, host, 0) as url,
    ):
        yield url


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """Two hours at 50.05 Hz. The second PMU lags by 170 degrees, so their difference wraps as they turn."""
    t_s = np.arange(72000) / 10
    t_s = t_s[(t_s < GAP_S[0]) | (t_s >= GAP_S[1])]
    angle_rad = 2 * np.pi * 0.05 * t_s + t_s / 1000
    first = batch_of(t_s, 50.05, np.where(t_s == SAG_S, 120, 230), angle_rad, rate_fps=10)
    second = batch_of(t_s, 50.05, 230, angle_rad - np.radians(170), idcode=8, rate_fps=10)[::2]
    with served(fill(tmp_path_factory.mktemp("store"), first, second)) as url:
        yield url


def get(url, path, from_s, to_s, **more):
    ends = {"from": (START_S + from_s) * 1e3, "to": (START_S + to_s) * 1e3}
    return fetch(url, f"api/{path}", **{"pmu": 7} | ends | more)


@pytest.mark.parametrize("span_s", [200, 1500, 7200, 86400, 31 * 86400, 366 * 86400])
def test_every_span_keeps_one_low_frame_the_time_error_and_the_angle(url, span_s):
    history = get(url, "history", 0, span_s)
    assert (history["step_s"] == 0) == (span_s == 200)
    assert len(history["time_ms"]) <= 2000
    volts = history["channels"]["VA_mag"]
    assert min(filter(None, volts.get("min", volts["mean"]))) == 120
    covered_s = span_s if span_s < GAP_S[0] else 6000
    assert history["channels"]["time_error_ms"]["mean"][-1] == pytest.approx(
        covered_s, rel=1e-3
    )  # 1 ms a second
    assert (history["histogram"]["freq_hz"], history["histogram"]["share"]) == ([50.05], [1])
    degrees = list(filter(None, get(url, "angle", 0, span_s, other=8)["degrees"]))
    assert degrees and degrees == pytest.approx([170] * len(degrees), abs=1e-3)


@pytest.mark.parametrize("span", [(2900, 4300), (0, 7200)])
def test_no_line_crosses_a_gap(url, span):
    history = get(url, "history", *span)
    at = history["channels"]["freq_hz"]["mean"].index(None)
    ends_s = [history["time_ms"][index] / 1e3 - START_S for index in (at - 1, at + 1)]
    assert ends_s == pytest.approx(GAP_S, abs=10)


def test_a_range_without_frames_is_empty(url):
    for span_s in (1, 1e6):
        assert get(url, "history", -2e6, span_s - 2e6)["time_ms"] == []
        assert get(url, "angle", -2e6, span_s - 2e6, other=8)["degrees"] == []


def test_downloads_hold_the_range(url):
    frames = pandas.read_csv(io.BytesIO(get(url, "frames.csv", 100, 4201)))
    assert (len(frames), frames["VA_mag"].min()) == (29010, 120)
    assert frames["time"].iloc[0] == "2026-01-01T12:01:40.000000Z"
    summary = pandas.read_csv(io.BytesIO(get(url, "summary.csv", 0, 7200)))
    assert (len(summary), summary["VA_mag_min"].min(), summary["VA_mag_max"].max()) == (600, 120, 230)


@pytest.mark.parametrize(
    ("wrong", "status"), [({"pmu": 9}, 404), ({"pmu": "7 OR 1"}, 400), ({"to": "nan"}, 400), ({"to": 0}, 400)]
)
def test_a_bad_request_is_told_so(url, wrong, status):
    with pytest.raises(HTTPError) as refusal:
        get(url, "history", 0, 60, **wrong)
    assert refusal.value.status == status


def test_only_its_own_names_reach_a_page_on_loopback(url):
    assert fetch(url, "api/status", {"Host": "localhost:9000"})["pmus"]  # as through a tunnel
    with pytest.raises(HTTPError, match="400"):
        fetch(url, "api/status", {"Host": "elsewhere.example"})


def test_summaries_stand_in_for_deleted_frames(tmp_path):
    fill(tmp_path, batch_of(np.arange(0, 7300, 5)), keep_days=0.01)
    with served(tmp_path) as url:
        history = get(url, "history", 0, 60)
    assert (history["step_s"], history["channels"]["VA_mag"]["mean"]) == (10, [230] * 6)


@pytest.mark.parametrize("filling_hz", [0, np.inf])
def test_a_frequency_that_no_grid_has_adds_no_time_error(tmp_path, filling_hz):
    """A concentrator may fill in lost frames, and not flag them."""
    t_s = np.arange(500) / 50
    with served(fill(tmp_path, batch_of(t_s, np.where(t_s // 1 == 4, filling_hz, 50.05)))) as url:
        assert get(url, "history", 0, 10)["channels"]["time_error_ms"]["mean"][-1] == pytest.approx(9, 1e-3)


def test_a_damaged_file_leaves_the_charts_and_the_download_their_other_frames(tmp_path, capsys):
    fill(tmp_path, batch_of([-2, -1, 0, 1]))
    (damaged := min(tmp_path.rglob("*.parquet"))).write_bytes(b"")
    view = {"pmu": 7, "from": 1e3 * (START_S - 5), "to": 1e3 * (START_S + 5)}
    with served(tmp_path) as url:
        assert fetch(url, "api/history", **view)["time_ms"] == [1e3 * START_S, 1e3 * (START_S + 1)]
        assert len(pandas.read_csv(io.BytesIO(fetch(url, "api/frames.csv", **view)))) == 2
    assert capsys.readouterr().out.count(damaged.name) == 1
