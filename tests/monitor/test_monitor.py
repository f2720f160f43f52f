"""`kpmu monitor` as a user runs it, on devices that stream in real time."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import closing, nullcontext

import numpy as np
import pytest

import kpmu
from kpmu._monitor.sources import Source
from kpmu._reader import parquet_file
from kpmu._sim import Scenario
from kpmu._sim.receiver import NoReceiver
from kpmu._sim.virtual.live import LiveBoard
from kpmu._store import Store
from support.c37 import Device, Feed, Maker, wait_for
from support.cli import kpmu as run_kpmu
from support.monitoring import START_S, Running, batch_of, fill
from support.running import in_process

slow = pytest.mark.slow
needs_pty = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")


def events(folder):
    with Store(folder) as store:
        return [each.event for each in store.events("1 ORDER BY start_us")]


def newest_ms(monitor):
    return max((pmu["last_ms"] for pmu in monitor.get("status")["pmus"]), default=0)


@slow
@needs_pty
def test_it_waits_for_a_board_that_is_absent_then_lost_and_keeps_its_undated_frames(tmp_path):
    store, began_s = tmp_path / "store", time.time()
    with Running("monitor", tmp_path / "tty", "--store", store) as monitor:
        assert "waiting for" in wait_for(lambda: monitor.get("status")["problems"])[0]
        with Device("pty", tmp_path, Feed(soc=0)) as device:
            device.stat = 0x2000
            (pmu,) = wait_for(lambda: monitor.get("status")["pmus"])
            assert (pmu["placed"], pmu["synchronised"], pmu["silent_s"]) == (True, False, 0)
            device.unplug()
            (lost,) = wait_for(lambda: monitor.get("events", pmu=7, kind="no_data"))
            assert lost["ongoing"]
            before_ms = newest_ms(monitor)
            device.plug()
            wait_for(lambda: newest_ms(monitor) > before_ms)
        assert monitor.get("status")["problems"] == []
        assert monitor.stop()[0] == 0
    kept = kpmu.read(store)
    assert kept.placed.all()
    assert began_s - 1 < kept.time[0].astype(int) / 1e6 < kept.time[-1].astype(int) / 1e6 < time.time()
    gap_s = np.diff(kept.time).max() / np.timedelta64(1, "s")
    assert next(each.duration_s for each in events(store) if each.kind == "no_data") == pytest.approx(
        gap_s - 0.02
    )


@slow
def test_two_pmus_are_recorded_and_served_while_a_twin_and_a_second_monitor_are_refused(tmp_path):
    twin = Feed(Maker(station="Twin", freq_hz=49.9))
    with (
        Device("tcp") as north,
        Device("tcp", feed=Feed(idcode=8, rate=25)) as south,
        Device("tcp", feed=twin) as third,
    ):
        third.muted = True
        with Running(
            "monitor", north.source, south.source, third.source, "--store", tmp_path, "--serve", 0
        ) as monitor:
            served = monitor.process.stdout.readline().split()[-1]
            wait_for(lambda: len(monitor.get("status")["pmus"]) == 2)
            third.muted = False
            wait_for(lambda: any("has IDCODE 7" in line for line in monitor.said))
            passed_on = [kpmu.read(served, idcode=idcode, seconds=0.5) for idcode in (7, 8)]
            second = run_kpmu("monitor", "--store", tmp_path, "--port", 0)
            assert monitor.stop()[0] == 0
    assert (second.returncode, len(second.stderr.splitlines())) == (2, 1)
    assert "another kpmu monitor is using" in second.stderr
    for frames in passed_on:
        kept = kpmu.read(tmp_path, pmu=frames.idcode)
        assert len(frames) and np.isin(frames.time, kept.time).all()
        assert {*kept.freq_hz, *frames.freq_hz} == {np.float32(49.975)}
        assert (np.diff(kept.time) == np.timedelta64(round(1e6 / kept.rate_fps), "us")).all()


@slow
def test_two_pmus_that_swap_ports_are_both_recorded_again(tmp_path):
    """As /dev/ttyUSB0 and /dev/ttyUSB1 may, when their hub restarts."""
    with (
        Device("tcp") as north,
        Device("tcp", feed=Feed(idcode=8)) as south,
        Running("monitor", north.source, south.source, "--store", tmp_path) as monitor,
    ):
        wait_for(lambda: len(monitor.get("status")["pmus"]) == 2)
        feeds, before_ms = (south.feed, north.feed), newest_ms(monitor)
        for device, feed in zip((north, south), feeds, strict=True):
            device.change(feed)
        wait_for(lambda: all(pmu["last_ms"] > before_ms + 5000 for pmu in monitor.get("status")["pmus"]))
        assert monitor.get("status")["problems"] == []


def test_a_recording_is_taken_in_once_with_its_events(tmp_path, monkeypatch, capfd):
    maker = Maker(freq_hz=50, rocof_hz_s=0)
    feed = Feed(maker)
    wire = feed.cfg2()
    for n in range(1000):
        maker.phasors["VA"] = 150 if 500 <= n < 525 else 230
        wire += feed.data(n)
    (tmp_path / "day.c37").write_bytes(wire)
    words = "monitor", "day.c37", "--store", "store", "--port", 0
    for result in run_kpmu(*words, cwd=tmp_path), in_process(monkeypatch, capfd, tmp_path, *words):
        assert (result.returncode, result.stderr) == (0, "")
        assert result.stdout.startswith("http://127.0.0.1:")
    assert list(kpmu.read(tmp_path / "store")) == list(kpmu.read(tmp_path / "day.c37"))
    assert [(each.kind, each.value) for each in events(tmp_path / "store")] == [("dip", pytest.approx(150))]


@pytest.mark.parametrize(
    ("words", "cause"),
    [([], "there is no store"), (["lost.c37"], "lost.c37"), (["tcp://:x"], "is no address")],
)
def test_bad_use_gets_one_line_and_leaves_nothing_behind(tmp_path, monkeypatch, capfd, words, cause):
    result = in_process(monkeypatch, capfd, tmp_path, "monitor", *words, "--store", "store", "--port", 0)
    assert (result.returncode, len(result.stderr.splitlines()), result.stdout) == (2, 1, "")
    assert cause in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("needs the right to mount a small file system")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def outage(monitor, store, begin, end):
    """Gives what the monitor said. Nothing may be lost, since memory holds far more than these seconds."""
    wait_for(lambda: newest_ms(monitor))
    begin()
    wait_for(lambda: monitor.get("status")["problems"])
    stuck_ms = newest_ms(monitor)
    wait_for(lambda: newest_ms(monitor) > stuck_ms + 2500)  # the page goes on
    end()
    wait_for(lambda: not monitor.get("status")["problems"])
    status, said = monitor.stop()
    kept_ms = kpmu.read(store).time.astype(int) / 1e3
    assert status == 0 and kept_ms[-1] > stuck_ms + 2500 and set(np.diff(kept_ms)) == {20}
    return said.splitlines()


@slow
def test_a_full_disk_gets_one_message_and_recording_resumes(small_disk):
    def fill_up():
        with pytest.raises(OSError, match="No space"):
            (small_disk / "ballast").write_bytes(bytes(9 << 20))

    store = small_disk / "store"
    with Device("tcp") as device, Running("monitor", device.source, "--store", store) as monitor:
        full, resumed = outage(monitor, store, fill_up, (small_disk / "ballast").unlink)
    assert "is full" in full and "--max-gb" in full and "has resumed" in resumed


@slow
@pytest.mark.parametrize("new", [True, False])
def test_a_monitor_that_starts_on_a_full_disk_waits_for_room(small_disk, new):
    store = small_disk if new else fill(small_disk)
    with pytest.raises(OSError, match="No space"):
        (small_disk / "ballast").write_bytes(bytes(9 << 20))
    command = [sys.executable, "-m", "kpmu", "monitor", "--store", store, "--port", "0"]
    with (
        Device("tcp") as device,
        subprocess.Popen([*command, device.source], stderr=subprocess.PIPE, text=True) as monitor,
    ):
        try:
            assert "is full" in monitor.stderr.readline()
            (small_disk / "ballast").unlink()
            assert "has resumed" in monitor.stderr.readline()
            wait_for(lambda: device.commands)
        finally:
            monitor.terminate()
    assert monitor.returncode == 0 and len(kpmu.read(store))


@slow
def test_a_disk_that_refuses_writes_gets_one_message_too(tmp_path):
    resource = pytest.importorskip("resource")
    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux")
    with Device("tcp") as device, Running("monitor", device.source, "--store", tmp_path) as monitor:

        def limit(size):
            return lambda: resource.prlimit(monitor.process.pid, resource.RLIMIT_FSIZE, (size, -1))

        refused, resumed = outage(monitor, tmp_path, limit(1), limit(-1))
    assert "cannot write to" in refused and "has resumed" in resumed


@slow
def test_the_waveform_of_a_board_without_gps_lies_beside_its_frames(tmp_path):
    def volts(t_s, channel):
        return 325 * np.cos(2 * np.pi * 50 * t_s) * ((t_s % 8 < 6) | (t_s % 8 >= 6.5))

    settings = {"inputs": "A", "nominal_hz": 50, "full_scale_v": 425.0}
    with (
        LiveBoard(Scenario(volts, np.inf, settings, NoReceiver()), tcp_port=0) as board,
        Running("monitor", board.port, "--store", tmp_path) as monitor,
    ):

        def whole():
            found = (
                monitor.get("event", id=each["id"])
                for each in monitor.get("events", pmu=1, kind="interruption")
            )
            time.sleep(1)
            saved = (each for each in found if each and each["waveform"])
            # The first may have begun before the board was asked for its samples.
            return next((each for each in saved if len(each["waveform"]["time_ms"]) >= 4000), None)

        wait_for(lambda: monitor.get("status")["pmus"], 60)
        found = wait_for(whole, 120)
    waveform = found["waveform"]
    live_ms = np.array(waveform["time_ms"])[np.abs(waveform["channels"][0]["volts"]) > 100]
    assert live_ms[np.diff(live_ms).argmax()] == pytest.approx(found["event"]["start_ms"], abs=40)


def sent_by(sender, t_s):
    return batch_of(t_s, sender=np.full(len(t_s), sender, object))


@pytest.mark.parametrize(
    ("batches", "refused"),
    [
        ([batch_of(range(9)), batch_of(range(9), station="South")], True),
        ([sent_by("udp a:1", range(9)), sent_by("udp b:1", range(9))], True),
        ([batch_of(np.arange(40) // 2, freq_hz=50 + np.arange(40) % 2)], True),  # merged and sorted
        ([batch_of(np.arange(40) // 2)], False),  # each frame twice
        ([batch_of(range(9)), batch_of(range(9), freq_hz=51)], False),  # the clock stepped back
        ([batch_of(range(9)), batch_of(range(9), station="")], False),  # a copy that was a CSV
        ([batch_of(range(9)), batch_of(range(9, 20), station="Renamed")], False),
        ([sent_by("udp a:1", [-START_S, 0, 10**8]), sent_by("udp a:2", [-START_S, 9])], False),  # restarted
    ],
)
def test_a_table_is_refused_only_if_two_devices_report_at_once(tmp_path, monkeypatch, batches, refused):
    monkeypatch.setattr(parquet_file, "_GROUP_ROWS", 8)  # so that they are read apart, as in a long table
    with closing(parquet_file.ParquetWriter(tmp_path / "a.parquet")) as writer:
        for batch in batches:
            writer.write([batch])
    with pytest.raises(kpmu.KpmuError, match="two devices with IDCODE 7") if refused else nullcontext():
        assert sum(map(len, Source(str(tmp_path / "a.parquet")).recorded(print))) == sum(map(len, batches))
