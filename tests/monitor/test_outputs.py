"""MQTT and the line protocol, against real servers that are stopped and started meanwhile."""

import contextlib
import json
import random
import socket
import threading
import time
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

import kpmu
from kpmu._c37 import Batch
from kpmu._monitor import influx
from kpmu._monitor import outputs as module
from kpmu._monitor.outputs import outputs
from kpmu._monitor.server import Progress
from kpmu._reader.parquet_file import ParquetWriter
from kpmu._sim.scenario import DEFAULT_START_UNIX_S as START_S
from kpmu._store import Store
from kpmu._store.writing import Writer, claimed
from support.c37 import wait_for
from support.grids import START
from support.monitoring import batch_of, fill, writing
from support.running import in_process
from support.servers import InfluxDb, Mosquitto, VictoriaMetrics, eventually, free_port

STATION, CHANNEL = 'Bus 1, a/b #2 +="', "V a,b/#= }}"


def batch(start_s, end_s, station=STATION):
    """The frequency rises by 1 mHz a second. The voltage is 230 V, but 115 V from 7 s to 8 s."""
    t_s = np.arange(start_s * 50, end_s * 50) / 50
    return Batch.of(
        time=START + np.rint(t_s * 1e6).astype("timedelta64[us]"),
        freq_hz=50 + t_s / 1000,
        rocof_hz_s=np.full(len(t_s), np.nan),
        stat=np.zeros(len(t_s), np.uint16),
        time_quality=np.zeros(len(t_s), np.uint8),
        magnitudes={CHANNEL: np.where(t_s // 1 == 7, 115.0, 230.0)},
        angles_rad={CHANNEL: np.radians(t_s % 100)},
        analogs={},
        digitals={},
        units={CHANNEL: "V"},
        station=station,
        idcode=7,
        nominal_hz=50,
        rate_fps=50.0,
    )


def dip(at_s):
    start = START + np.timedelta64(at_s, "s")
    return kpmu.Event(start=start, end=start + 250_000, idcode=7, kind="dip", channel=CHANNEL, value=115.0)


@pytest.fixture
def record(tmp_path, monkeypatch):
    """Adds frames to the store in tmp_path/store, and a dip at their start."""
    monkeypatch.setattr(module, "_EVERY_S", 0.05)
    monkeypatch.setattr(influx, "_FRAMES_A_REQUEST", 333)
    with claimed(tmp_path / "store"), Writer(tmp_path / "store") as writer:

        def add(start_s, end_s, **more):
            for second in range(start_s, end_s):
                writer.add(batch(second, second + 1, **more))
            writer.log(7, [dip(start_s)], [])

        yield add


def told(notes, words, times=1):
    return eventually(lambda: sum(words in note for note in notes) >= times)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [InfluxDb, VictoriaMetrics])
def test_a_database_is_sent_all_that_it_missed(kind, record, tmp_path, monkeypatch):
    monkeypatch.setenv("KPMU_INFLUX_USER", kind.user)
    monkeypatch.setenv("KPMU_INFLUX_PASSWORD", kind.password)
    notes = []
    with kind(tmp_path) as server:
        running = partial(outputs, tmp_path / "store", None, f"http://127.0.0.1:{server.port}", notes.append)
        record(0, 10)
        with running():
            told(notes, "cannot send")
            server.start()
            eventually(lambda: len(server.points("kpmu", "freq_hz")) == 10)
            server.stop()
            record(10, 30)
            told(notes, "cannot send", 2)
            server.start()
            told(notes, " again", 2)
        record(30, 40)
        with running():
            record(40, 45)
        eventually(lambda: len(server.points("kpmu_event", "value")) >= 4)
        eventually(lambda: len(server.points("kpmu", "freq_hz")) >= 45)
        tags, times_ms, freq_hz = zip(
            *sorted(server.points("kpmu", "freq_hz"), key=lambda p: p[1]), strict=True
        )
        assert times_ms == tuple(1000 * (START_S + np.arange(45))) and tags[0]["station"] == STATION
        assert freq_hz == pytest.approx(50 + (np.arange(45) + 0.49) / 1000, abs=1e-6)
        lowest = server.points("kpmu_phasor", "mag_min")
        assert {each[0]["channel"] for each in lowest} == {CHANNEL}
        assert [ms for _, ms, volts in lowest if volts == 115] == [1000 * (START_S + 7)]
        assert sorted(each[2] for each in server.points("kpmu_phasor", "angle_deg")) == pytest.approx(
            range(45)
        )
        events = server.points("kpmu_event", "duration_s")
        assert sorted(ms / 1000 - START_S for _, ms, _ in events) == [0, 10, 30, 40]
        assert {(tags["kind"], tags["channel"], value) for tags, _, value in events} == {
            ("dip", CHANNEL, 0.25)
        }
    assert len(notes) == 4


@contextlib.contextmanager
def subscribed(broker):
    """The messages that a subscriber to everything has had, by topic."""
    heard, ready = {}, threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)
    client.username_pw_set(broker.user, broker.password)
    client.on_message = lambda _c, _d, message: heard.setdefault(message.topic, []).append(
        message.payload.decode()
    )
    client.on_subscribe = lambda *_: ready.set()
    client.connect("127.0.0.1", broker.port)
    client.subscribe("#", qos=1)
    client.loop_start()
    try:
        assert ready.wait(30)
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


@pytest.mark.slow
def test_home_assistant_is_told_of_each_pmu_and_no_event_is_lost_while_the_broker_is_down(
    record, tmp_path, monkeypatch
):
    monkeypatch.setenv("KPMU_MQTT_PASSWORD", Mosquitto.password)
    notes, held = [], threading.Event()

    def notify(text):  # holds the output back until the subscriber is there, since this broker keeps nothing
        notes.append(text)
        held.wait(60)

    record(0, 2)
    with Mosquitto(tmp_path) as broker:
        broker.start()
        with contextlib.ExitStack() as running:
            with subscribed(broker) as heard:
                url = f"mqtt://{broker.user}@127.0.0.1:{broker.port}"
                running.enter_context(outputs(tmp_path / "store", url, None, notify))
                record(2, 4)
                (event,) = map(json.loads, eventually(lambda: heard.get("kpmu/7/event")))
                state = json.loads(eventually(lambda: heard.get("kpmu/7/state"))[-1])
            broker.stop()
            told(notes, "cannot send")
            record(4, 6)
            record(6, 7)
            broker.start()
            with subscribed(broker) as heard:
                held.set()
                eventually(lambda: len(heard.get("kpmu/7/event", ())) == 2)
                running.close()
                configs = {
                    topic: json.loads(texts[0]) for topic, texts in heard.items() if topic.endswith("/config")
                }
                sensor = configs["homeassistant/sensor/kpmu_7/phasor_0/config"]
                eventually(lambda: heard[sensor["availability_topic"]] == ["online", "offline"])
        with subscribed(broker) as late:
            eventually(lambda: late.keys() >= configs.keys())
    assert [json.loads(each)["start"][17:19] for each in heard["kpmu/7/event"]] == ["04", "06"]
    assert event == {
        **{"start": "2026-01-01T12:00:02.000000Z", "end": "2026-01-01T12:00:02.250000Z", "duration_s": 0.25},
        **{"idcode": 7, "kind": "dip", "event_type": "dip", "channel": CHANNEL, "value": 115, "unit": "V"},
        "swing_hz": None,
    }
    assert (state["station"], state["freq_hz"], state["rocof_hz_s"]) == (
        STATION,
        pytest.approx(50.00349),
        None,
    )
    assert state["phasors"] == [{"name": CHANNEL, "unit": "V", "mag": 230, "angle_deg": pytest.approx(3.98)}]
    assert (sensor["name"], sensor["device"]["name"], sensor["device_class"]) == (CHANNEL, STATION, "voltage")
    assert (sensor["state_topic"], sensor["value_template"]) == (
        "kpmu/7/state",
        "{{ value_json.phasors[0].mag }}",
    )
    assert len({each["unique_id"] for each in configs.values()}) == len(configs) == 5
    assert "dip" in configs["homeassistant/event/kpmu_7/event/config"]["event_types"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name", "scheme"), [(Mosquitto, "mqtt", "mqtt"), (InfluxDb, "influx", "http")]
)
def test_a_wrong_password_is_told_once_and_never_shown(kind, name, scheme, record, tmp_path):
    notes = []
    record(0, 2)
    with kind(tmp_path) as server:
        server.start()
        urls = {
            "mqtt_url": None,
            "influx_url": None,
            f"{name}_url": f"{scheme}://grid:hunter2@127.0.0.1:{server.port}",
        }
        with outputs(tmp_path / "store", **urls, notify=notes.append):
            told(notes, f"KPMU_{name.upper()}_USER")
            time.sleep(0.3)
    assert len(notes) == 2 and "has not been sent everything" in notes[1]
    assert "hunter2" not in str(notes) + (tmp_path / "store" / f"sent-{name}.json").read_text()


@contextlib.contextmanager
def answering(status, text=""):
    """A server that gives one answer to everything: its address, and the headers and bodies that it got."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append((self.headers, self.rfile.read(int(self.headers["Content-Length"])).decode()))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(text.encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/api/v2/write?org=o&bucket=b", requests
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("status", "text", "moves_on"),
    [
        (400, "partial write: t0ken", True),
        (400, "no org t0ken", False),
        (302, "", False),
        (200, "<html>", False),
    ],
)
def test_only_points_that_can_never_be_taken_are_given_up(
    status, text, moves_on, record, tmp_path, monkeypatch
):
    monkeypatch.setenv("KPMU_INFLUX_TOKEN", "t0ken")
    notes = []
    record(0, 2)
    with answering(status, text) as (url, requests), outputs(tmp_path / "store", None, url, notes.append):
        eventually(lambda: notes)
    assert requests[0][0]["Authorization"] == "Token t0ken" and "t0ken" not in str(notes)
    assert json.loads((tmp_path / "store" / "sent-influx.json").read_text())["events"] == moves_on


def test_an_output_outlives_a_store_that_cannot_be_opened_for_a_while(record, tmp_path, monkeypatch):
    def refused(*arguments):
        if threading.current_thread() is not threading.main_thread() and not notes:
            raise kpmu.KpmuError("unable to open database file")
        return Store(*arguments)

    notes = []
    monkeypatch.setattr(module, "Store", refused)
    record(0, 2)
    with answering(204) as (url, requests), outputs(tmp_path / "store", None, url, notes.append):
        wait_for(lambda: requests, 10)
    assert "unable to open" in notes[0] and "again" in notes[1]


def test_a_name_cannot_start_a_line_and_frames_from_the_past_are_sent_too(record, tmp_path):
    def sent_s():
        lines = [line for _, body in requests for line in body.splitlines()]
        assert all(line.startswith("kpmu") and "station=a_evil\\ x\\=1_" in line for line in lines)
        return {int(line.split()[-1]) // 10**9 - START_S for line in lines if line.startswith("kpmu,")}

    with answering(204) as (url, requests), outputs(tmp_path / "store", None, url, print):
        for start_s in (9000, 0, 10**8, 9010):
            record(start_s, start_s + 3, station="a\nevil x=1\\")
            eventually(lambda start_s=start_s: sent_s() >= {start_s, start_s + 1})


def test_servers_that_never_answer_hold_up_neither_recording_nor_stopping(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(module, "_PARTING_S", 0.2)
    with contextlib.closing(ParquetWriter(tmp_path / "a.parquet")) as writer:
        writer.write([batch(0, 20)])
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        words = (
            "--store",
            "store",
            "--port",
            0,
            "--mqtt",
            f"mqtt://{address}",
            "--influx",
            f"http://{address}",
        )
        done = in_process(monkeypatch, capfd, tmp_path, "monitor", "a.parquet", *words)
    eventually(lambda: not any(isinstance(each, module._Sender) for each in threading.enumerate()))
    assert "Recorded 1000 frames and 1 events" in done.stdout
    assert done.stderr.count("has not been sent everything") == 2


@pytest.mark.parametrize(
    "urls",
    [
        ("127.0.0.1:1883", None),
        ("http://grid:hunter2@127.0.0.1", None),
        ("mqtt://grid:hunter2#@127.0.0.1", None),
        ("mqtt://127.0.0.1/a/%23", None),
        (None, "http://localhost:12/hunter2@127.0.0.1"),
        (None, "http://grid:hunter2@127.0.0.1:port"),
        (None, ""),
    ],
)
def test_a_bad_address_is_refused_without_showing_it(urls, record, tmp_path):
    with (
        pytest.raises(kpmu.KpmuError, match=r"--mqtt|--influx") as refusal,
        outputs(tmp_path / "store", *urls, print),
    ):
        pass
    assert "hunter2" not in str(refusal.value)


def test_progress_from_a_later_release_is_refused_and_a_damaged_file_starts_afresh(record, tmp_path):
    url, notes, path = f"http://127.0.0.1:{free_port()}", [], tmp_path / "store" / "sent-influx.json"
    path.write_text('{"version": 2}')
    with pytest.raises(kpmu.KpmuError, match="later release"), outputs(path.parent, None, url, print):
        pass
    path.write_text('{"version": 1, "fra')
    with outputs(path.parent, None, url, notes.append):
        assert "cannot be read" in notes[0]


def seconds_in(requests):
    lines = [line for _, body in requests for line in body.splitlines() if line.startswith("kpmu,")]
    return [int(line.split()[-1]) // 10**9 - START_S for line in lines]


@pytest.fixture
def sending(tmp_path):
    """Stores frames, lets the output catch up, and gives the seconds that it sent."""
    with answering(204) as (url, requests), writing(tmp_path) as (writer, housekeeper):
        output, progress = influx.Influx(url, print), Progress()

        def send(*batches, final=False):
            requests.clear()
            for each in batches:
                writer.add(each)
            housekeeper.tidy()
            while output.send(writer, progress, final):
                pass
            return seconds_in(requests)

        yield send


@pytest.mark.parametrize("final", [False, True])
@pytest.mark.parametrize("seen_alone", [False, True])
@pytest.mark.parametrize("wrong_s", [-(10**8), 3700, 21_000, 10**8])
def test_a_frame_with_a_wrong_date_has_nothing_else_sent_again_or_lost(
    sending, request, wrong_s, seen_alone, final
):
    history_s = [0, 3600, 7200, 19_000]
    assert sending(batch_of(history_s), final=True) == history_s
    wrong = batch_of([wrong_s])
    sent_s = sending(wrong, final=final) if seen_alone else []
    sent_s += sending(wrong, batch_of([20_000, 20_001]), final=final)
    sent_s += sending(batch_of([20_002]), final=True)
    assert [each for each in sorted(sent_s) if each != wrong_s] == [20_000, 20_001, 20_002]
    if wrong_s == 3700 and not seen_alone:
        reason = "a frame among those already sent is missed if it moves to a file before the output looks"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert sorted(sent_s) == sorted([wrong_s, 20_000, 20_001, 20_002])


def test_progress_agrees_with_a_plain_set_of_times():
    chance, progress, sent = random.Random(1), Progress(), set()
    for _ in range(300):
        (start, end), done, limit = (
            sorted(chance.sample(range(30), 2)),
            chance.random() < 0.5,
            chance.randrange(32),
        )
        progress.mark(7, start, end, done)
        sent = sent | {*range(start, end)} if done else sent - {*range(start, end)}
        assert [n for each in progress.unsent(7, limit) for n in range(*each)] == sorted(
            {*range(limit)} - sent
        )


def test_a_second_is_sent_when_it_is_over_and_again_if_the_clock_repeats_it(sending):
    assert sending(batch_of(np.arange(0, 9.5, 0.5))) == list(range(9))
    assert sending(batch_of([9.5, 10])) == [9]
    assert sending(batch_of([5, 6], volts=231)) == [5]
    assert sending(batch_of([7, 8], volts=231)) == [6, 7]


def test_an_older_recording_is_sent_without_what_a_saved_note_has_as_sent(tmp_path):
    fill(tmp_path, batch_of([0, 3600, 7200]), batch_of([-86400]))
    with answering(204) as (url, requests):
        frames = {"7": [START_S * 10**6, (START_S + 3601) * 10**6]}
        note = {"version": 1, "to": url, "events": 0, "frames": frames}
        (tmp_path / "sent-influx.json").write_text(json.dumps(note))
        for _ in range(2):
            with outputs(tmp_path, None, url, print):
                pass
    assert seconds_in(requests) == [-86400, 7200]


def test_a_damaged_file_is_passed_over_told_of_once_and_kept(tmp_path, monkeypatch, capfd):
    fill(tmp_path / "store", batch_of([0, 3600, 3602, 7200]))
    damaged = sorted(tmp_path.rglob("*.parquet"))[1]
    damaged.write_bytes(b"PAR1")
    with contextlib.closing(ParquetWriter(tmp_path / "a.parquet")) as writer:
        writer.write([batch_of([3601, 7201])])  # the recorder looks in the damaged file for a copy
    with answering(204) as (url, requests):
        words = "a.parquet", "--store", "store", "--port", 0, "--influx", url, "--seconds", 5
        done = in_process(monkeypatch, capfd, tmp_path, "monitor", *words)
    assert (done.returncode, done.stderr.count(damaged.name), damaged.read_bytes()) == (0, 1, b"PAR1")
    assert set(seconds_in(requests)) >= {0, 7200, 7201}
    assert "Recorded 2 frames" in done.stdout
