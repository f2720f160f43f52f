"""Folders, ranges, CSV and Parquet, as sources and as outputs."""

import builtins
import cmath
import csv
import gzip
import io
import os
import random
from contextlib import closing
from datetime import UTC, datetime, timedelta, timezone
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pyarrow import parquet

import kpmu
from kpmu._c37 import Data
from kpmu._reader import Summariser, csv_file, open_reader, parquet_file
from kpmu._reader.replay import open_replay
from support.c37 import SOC, Feed, Maker
from support.monitoring import batch_of
from support.running import in_process
from support.wireshark import packet, udp, write_capture

NOON = 1_767_268_800  # 2026-01-01T12:00:00Z
MIDNIGHT = 1_483_228_800  # 2017-01-01, which a leap second preceded


@pytest.fixture
def read(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    return partial(in_process, monkeypatch, capfd, tmp_path, "read")


def noisy(count, soc=NOON, rate=50, **maker):
    chance, feed = random.Random(soc), Feed(Maker(**maker), soc=soc, rate=rate)
    wire, pmu = [feed.cfg2()], feed.pmus[0]
    for n in range(count):
        pmu.phasors = {name: cmath.rect(chance.gauss(230, 1), chance.uniform(-3, 3)) for name in pmu.phasors}
        pmu.freq_hz = chance.gauss(50, 0.02)
        wire.append(feed.data(n))
    return b"".join(wire)


def assert_same(one, other):
    assert np.array_equal(one.time, other.time) and np.array_equal(one.stat, other.stat)
    assert np.array_equal(one.freq_hz, other.freq_hz) and one.units == other.units
    assert all(np.array_equal(values, other.phasors[name]) for name, values in one.phasors.items())
    assert (one.analogs.keys(), one.digitals.keys()) == (other.analogs.keys(), other.digitals.keys())


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_table_gives_back_a_boards_floats_to_the_last_bit(read, form):
    Path("a.c37").write_bytes(noisy(600))
    assert read("a.c37", f"--{form}", f"b.{form}").returncode == 0
    assert_same(kpmu.read("a.c37"), kpmu.read(f"b.{form}"))
    assert read(f"b.{form}", "--record", "c.c37").returncode == 0
    assert Path("c.c37").read_bytes()[-600 * 48 :] == Path("a.c37").read_bytes()[-600 * 48 :]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_several_pmus_new_channels_and_a_leap_second_survive_a_table(read, form, monkeypatch):
    monkeypatch.setattr(parquet_file, "_GROUP_ROWS", 10)
    setup = {"rate": 10, "soc": MIDNIGHT - 1}
    pair = Feed(
        Maker(1),
        Maker(2, phasors={"=VB": 100j}, analogs={"station": 3, "t": 4, "good": 1, "Time": 5}, digitals=()),
        **setup,
    )
    later = Feed(Maker(1, phasors={"VC": 7}), **setup)
    Path("a1.c37").write_bytes(
        pair.cfg2() + pair.run(range(20), quality=0x10) + pair.run(range(10, 20), quality=0x20)
    )
    Path("a2.c37").write_bytes(later.cfg2() + later.run(range(20, 400), quality=0x20))
    read("a1.c37", "a2.c37", f"--{form}", f"b.{form}")
    assert "0 missing" in read(f"b.{form}", "--csv", "c.csv").stdout
    assert Path("c.csv").read_text().count("23:59:60") == 20
    for pmu in 1, 2:
        sent, kept = kpmu.read(["a1.c37", "a2.c37"], pmu=pmu), kpmu.read(f"b.{form}", pmu=pmu)
        assert np.array_equal(sent.time, kept.time) and sent.analogs.keys() == kept.analogs.keys()
        assert sent.phasors.keys() == kept.phasors.keys()
        assert all(np.array_equal(v, kept.phasors[name], equal_nan=True) for name, v in sent.phasors.items())


def test_parquet_opens_without_kpmu_and_has_a_version(read):
    Path("a.c37").write_bytes(Feed(soc=NOON).recording(3))
    read("a.c37", "--parquet", "a.parquet")
    table = parquet.read_table("a.parquet")
    row = table.to_pylist()[1]
    assert (row["time"], row["station"], row["rate_fps"]) == (
        datetime(2026, 1, 1, 12, 0, 0, 20000, UTC),
        "Bench",
        50,
    )
    assert (row["VA_mag"], row["VA_angle_deg"]) == pytest.approx((230, 28.64789))
    assert sorted(os.listdir()) == ["a.c37", "a.parquet"]
    parquet.write_table(table.replace_schema_metadata({"kpmu_format": "2"}), "later.parquet")
    Path("cut.parquet").write_bytes(Path("a.parquet").read_bytes()[:-20])
    parquet.write_table(table.drop_columns("freq_hz"), "other.parquet")
    for name, cause in ("later", "upgrade"), ("cut", "unfinished"), ("other", "lacks the columns"):
        with pytest.raises(kpmu.KpmuError, match=cause):
            kpmu.read(f"{name}.parquet")


def test_tables_that_pandas_saved(read):
    pandas = pytest.importorskip("pandas")
    Path("a.c37").write_bytes(noisy(120, rate=60))
    read("a.c37", "--csv", "a.csv")
    table = pandas.read_csv("a.csv", parse_dates=["time"])
    table.to_csv("indexed.csv")
    table.assign(time=table.time.dt.tz_convert("Asia/Kolkata")).to_csv("local.csv", sep=";", decimal=",")
    table.assign(time=table.time.dt.tz_localize(None), note="fine").iloc[::-1, ::-1].to_csv("naive.csv")
    table.sample(frac=1, random_state=1).to_csv("shuffled.csv", encoding="utf-16", sep="\t", index=False)
    frames = kpmu.read("a.c37")
    frames.to_pandas().to_csv("frames.csv")
    read("a.c37", "--parquet", "a.parquet")
    pandas.read_parquet("a.parquet").to_csv("described.csv", index=False)
    for name in "indexed", "local", "naive", "shuffled", "frames", "described":
        assert_same(frames, kpmu.read(f"{name}.csv"))
    frames.to_pandas().to_parquet("frames.parquet")
    assert kpmu.read("frames.parquet").phasors["VA"] == pytest.approx(frames.phasors["VA"])


HEADING = "time,idcode,stat,freq_hz,VA_mag,VA_angle_deg\n"
ROWS = "".join(f"2026-01-01T12:00:00.{n}00000Z,1,0,50.01,230.5,-3.25\n" for n in range(4))


@pytest.mark.parametrize(
    ("last_line", "cause"),
    [
        ("2026-01-01T12:00:00.4Z,1,0,fifty,230,0\n", 'line 6 has "fifty" for freq_hz'),
        ("2026-01-01T12:00:00.4Z,1,,50,230,0\n", "line 6 has nothing for stat"),
        ("2026-01-01T12:00:00.4Z,1,70000,50,230,0\n", "stat has the value 70000"),
        ("2026-01-01T12:00:00.4Z,1,0,50\n", "line 6 has 4 cells"),
        ("2026-01-01T12:00:00.4Z,1,0,50,1,230,0\n", "line 6 has 7 cells"),
        ("00:00.4,1,0,50,230,0\n", 'line 6 has "00:00.4" for time'),
        ("1/2/2026 12:00,1,0,50,230,0\n", "line 6 has .* for time"),
        (",1,0,50,230,0\n", "line 6 has nothing for time"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, last_line, cause, monkeypatch):
    monkeypatch.setattr(csv_file, "_BLOCK_BYTES", 70)
    (tmp_path / "a.csv").write_text(HEADING + ROWS + last_line)
    with pytest.raises(kpmu.KpmuError, match=f"a.csv: {cause}"):
        kpmu.read(tmp_path / "a.csv")


def test_a_killed_recorders_last_line_and_a_second_heading(tmp_path, caplog):
    later = (
        HEADING.replace("\n", ",Load\n")
        + "2026-01-01T12:00:00.4Z,1,0,50,230,0,42\n2026-01-01T12:00:00.5Z,1,0,5"
    )
    (tmp_path / "a.csv").write_text(HEADING + ROWS + later)
    assert kpmu.read(tmp_path / "a.csv").analogs["Load"] == pytest.approx([np.nan] * 4 + [42], nan_ok=True)
    assert "last line is unfinished" in caplog.text


def test_a_table_without_stat_is_said_to_be_taken_as_good(tmp_path, caplog):
    (tmp_path / "a.csv").write_text((HEADING + ROWS).replace(",stat,", ",DIGITAL_1,"))
    frames = kpmu.read(tmp_path / "a.csv")
    assert frames.good.all() and "no stat column" in caplog.text and list(frames.digitals) == ["digital_1"]


def test_two_devices_with_one_idcode_stay_apart_in_a_table(read, caplog):
    feeds = Feed(), Feed(Maker(freq_hz=51))
    sent = [
        (feed.data(n) if n else feed.cfg2(), host) for n in range(30) for host, feed in enumerate(feeds, 1)
    ]
    write_capture(Path("a.pcap"), [packet(udp(raw), f"192.0.2.{host}") for raw, host in sent])
    assert read("a.pcap", "--csv", "a.csv", "-q").stdout == read("a.csv", "--csv", "b.csv", "-q").stdout
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    assert_same(kpmu.read("a.csv"), kpmu.read("a.pcap"))
    assert caplog.text.count("is left out") == 2


def test_a_folder_of_mixed_forms_under_names_that_do_not_tell_their_order(read, caplog):
    os.makedirs("log/deeper")
    parts = [noisy(100, NOON + 2 * n) for n in range(4)]
    Path("whole.c37").write_bytes(b"".join(parts))
    Path("log/monday.c37").write_bytes(parts[0])
    Path("log/friday.c37.gz").write_bytes(gzip.compress(parts[3]))
    for wire, name in (
        (parts[1], "deeper/tuesday.csv"),
        (parts[2], "thursday.parquet"),
        (parts[0], "monday.csv"),
    ):
        Path("part").write_bytes(wire)
        read("part", "--" + name.partition(".")[2], f"log/{name}")
    read("part", "--every", 1, "--csv", "log/summary.csv")
    Path("log/wave.csv").write_text("t,va\n0,1\n0.001,2\n")
    Path("log/notes.txt").write_text("mine")
    assert_same(kpmu.read("whole.c37"), kpmu.read("log"))
    assert ("summary.csv is left out" in caplog.text, "wave.csv is left out" in caplog.text) == (True, True)
    assert "400 frames, 0 bad, 0 missing" in read("log", "log/monday.c37").stdout
    assert "a part of the source" in read("log", "--csv", "log/deeper/tuesday.csv", "--force").stderr
    with open_replay(Path("log"), None, None, print) as stream:
        served = b"".join(each.raw for each in stream.messages() if isinstance(each, Data))
    assert served == b"".join(part[-100 * 48 :] for part in parts)


def test_what_split_wrote_reads_as_one(read):
    Path("a.c37").write_bytes(noisy(200, NOON - 2))
    os.mkdir("log")
    read(
        "a.c37",
        "--split",
        "hour",
        "--record",
        "log/a.c37",
        "--csv",
        "log/a.csv",
        "--parquet",
        "log/a.parquet",
    )
    assert len(os.listdir("log")) == 6
    for pattern in "*", "*.csv", "*.parquet":
        assert_same(kpmu.read("a.c37"), kpmu.read(Path("log").glob(pattern)))


@pytest.mark.parametrize(
    "start",
    [
        "2026-01-01T12:00:01",
        "2026-01-01 13:00:01+01:00",
        datetime(2026, 1, 1, 12, 0, 1),
        datetime(2026, 1, 1, 7, 0, 1, tzinfo=timezone(timedelta(hours=-5))),
        np.datetime64("2026-01-01T12:00:01.000000000"),
    ],
)
def test_a_range_has_its_start_and_not_its_end(tmp_path, start):
    (tmp_path / "a").write_bytes(Feed(soc=NOON).recording(200))
    frames = kpmu.read(tmp_path / "a", start=start, end="2026-01-01T12:00:02Z")
    assert (len(frames), frames.time[0]) == (50, np.datetime64("2026-01-01T12:00:01"))


def test_names_by_the_hour_may_be_in_any_zone_and_their_files_of_any_length(read):
    for name, hours in ("01T00", [0, 50]), ("03T13", [51]), ("03T20", [80]), ("09T00", [192]):
        wire = b"".join(Feed(soc=NOON + 3600 * (hour - 12)).recording(5) for hour in hours)
        Path(f"a_2026-01-{name}.c37").write_bytes(wire)
    for start, end, count in ("03T02", "03T04", 10), ("04T08", "04T09", 5), ("01T00", "31T00", 25):
        assert len(kpmu.read(".", start=f"2026-01-{start}", end=f"2026-01-{end}")) == count
    assert (len(kpmu.read(".", start="2026-01-05")), len(kpmu.read(".", end="2026-01-02"))) == (5, 5)


def test_a_range_of_dates_is_found_between_two_spells_in_1970_and_leaves_them_out(tmp_path, caplog):
    cold = Feed(soc=3)
    (tmp_path / "a").write_bytes(cold.recording(5) + Feed(soc=NOON).run(range(7)) + cold.run(range(9)))
    assert [
        len(kpmu.read(tmp_path / "a", **{each: "2026-01-01T12:00:00.1"})) for each in ("start", "end")
    ] == [2, 5]
    assert "frames dated 1970" in caplog.text and len(kpmu.read(tmp_path / "a", end="1971-01-01")) == 14


def test_a_range_through_the_command(read):
    feed = Feed(soc=NOON)
    Path("a.c37").write_bytes(feed.recording(900))
    result = read(
        "a.c37", "--from", "2026-01-01T12:00:10", "--to", "2026-01-01T12:00:12", "--record", "b.c37"
    )
    assert "100 frames, 0 bad, 0 missing" in result.stdout
    assert Path("b.c37").read_bytes() == feed.cfg2() + feed.run(range(500, 600))
    assert "has no frames from 2026-01-02" in read("a.c37", "--from", "2026-01-02", "--csv", "c").stderr
    assert not Path("c").exists()
    assert "is not a time" in read("a.c37", "--to", "noon").stderr


@pytest.mark.parametrize("form", ["c37", "csv"])
def test_little_outside_a_range_is_read_and_a_change_before_it_is_not_missed(read, form, monkeypatch):
    feeds = [Feed(Maker(form=1, scale=scale), soc=NOON, rate=10) for scale in (0.01, 0.02)]
    frames = feeds[0].recording(5000) + feeds[1].cfg2() + feeds[1].run(range(5000, 20000))
    Path("a.c37").write_bytes(frames)
    read("a.c37", "--csv", "a.csv")
    sizes = []

    class Counted(io.FileIO):
        def readinto(self, buffer):
            sizes.append(super().readinto(buffer))
            return sizes[-1]

    def counting(path, mode="r", buffering=-1, *others, real=open, **named):
        counted = mode == "rb" and buffering and str(path) == f"a.{form}"
        return (
            io.BufferedReader(Counted(path), 512)
            if counted
            else real(path, mode, buffering, *others, **named)
        )

    for module in builtins, io:
        monkeypatch.setattr(module, "open", counting)
    monkeypatch.setattr(csv_file, "_BLOCK_BYTES", 20_000)
    monkeypatch.setattr("kpmu._streams.recorded._RUN_CHUNK_BYTES", 20_000)
    found = kpmu.read(f"a.{form}", start="2026-01-01T12:20", end="2026-01-01T12:20:10")
    assert np.abs(found.phasors["VA"]) == pytest.approx([230] * 100)
    assert 0 < sum(sizes) < Path(f"a.{form}").stat().st_size / 4


def test_every_gives_what_pandas_gives(read):
    pandas = pytest.importorskip("pandas")
    feed = Feed(soc=NOON + 7)
    Path("a.c37").write_bytes(
        noisy(330) + feed.run(range(20), stat=0xC000) + feed.run(range(20, 70), stat=0x2000)
    )
    read("a.c37", "--every", 2, "--csv", "a.csv", "--parquet", "a.parquet")
    table = kpmu.read("a.c37").to_pandas()
    periods = table[table.stat < 0x4000].resample("2s")
    for found in pandas.read_csv("a.csv", parse_dates=["time"]), pandas.read_parquet("a.parquet"):
        assert (found.frames.tolist(), found.flagged.tolist()) == ([100, 100, 100, 80, 20], [0, 0, 0, 50, 20])
        assert (found.time == periods.size().index).all()
        for name in "freq_hz", "VA_mag", "Load":
            for kind in "min", "mean", "max":
                assert found[f"{name}_{kind}"].tolist() == pytest.approx(
                    periods[name].agg(kind).tolist(), rel=1e-8
                )
    assert "give --csv or --parquet" in read("a.c37", "--every", 1).stderr


def test_a_late_datagram_counts_in_its_own_period_however_frames_are_batched(tmp_path):
    feed = Feed(rate=10, soc=SOC)
    (tmp_path / "a").write_bytes(feed.cfg2() + feed.run([*range(9), 10, 9, *range(11, 25)]))
    with open_reader(tmp_path / "a") as reader:
        batches = [*filter(None, reader.batches())]
    whole, summariser = batches[0].concat(batches), Summariser(1)
    found = [*(summariser.add(whole[n : n + 1]) for n in range(25)), summariser.flush()]
    assert [count for each in filter(None, found) for count in each.frames] == [10, 10, 5]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(
    ("words", "full"), [("--csv a", "a"), ("--record a", "a"), ("--comtrade a.cfg", "a.dat")]
)
def test_a_full_disk_names_the_file(read, words, full):
    Path("in.c37").write_bytes(Feed().recording(3))
    os.symlink("/dev/full", full)
    result = read("in.c37", *words.split())
    assert result.returncode == 2 and result.stderr.startswith(f"kpmu: {full}: No space left")


def test_a_capture_keeps_its_sender_in_a_table(read):
    write_capture(Path("a.pcap"), [packet(udp(Feed().recording(2)))])
    read("a.pcap", "--parquet", "a.parquet")
    rows = list(csv.DictReader(read("a.parquet", "--csv", "-").stdout.splitlines()))
    assert [row["sender"].partition(":")[0] for row in rows] == ["udp 192.0.2.1"] * 2


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_damaged_table_gives_frames_or_a_message(read, form):
    Path("a.c37").write_bytes(Feed(Maker(1), Maker(2, analogs={})).recording(6))
    read("a.c37", f"--{form}", "whole")
    whole, chance = Path("whole").read_bytes(), random.Random(1)
    for _ in range(60):
        at = chance.randrange(len(whole))
        junk = chance.choice([b"", b",", b'"', b"\n", b"-", b"e999", b"nan", b"\0", chance.randbytes(3)])
        Path(f"a.{form}").write_bytes(whole[:at] + junk + whole[at + chance.choice([len(junk), 1, 9]) :])
        result = read(f"a.{form}", "--csv", "-")
        assert result.returncode == 0 or (
            result.returncode == 2 and f"a.{form}" in result.stderr.splitlines()[-1]
        )


@pytest.mark.parametrize(
    ("rate", "kept"), [(60, "2026-01-01T12:00:00.0"), (2, "2026-01-01T12:00:00"), (10, "2026-01-01T12:00")]
)
def test_times_that_were_cut_short_are_named_as_the_cause(read, rate, kept):
    Path("a.c37").write_bytes(Feed(rate=rate).recording(130))
    heading, *rows = read("a.c37", "--csv", "-").stdout.splitlines(keepends=True)
    Path("a.csv").write_text(heading + "".join(row[: len(kept)] + row.partition("Z")[2] for row in rows))
    assert "lost their fractions" in read("a.csv").stderr


def test_two_pmus_in_a_parquet_file_may_give_one_name_different_units(tmp_path):
    with closing(parquet_file.ParquetWriter(tmp_path / "a.parquet")) as writer:
        writer.write([batch_of([0], idcode=1), batch_of([0], idcode=2, units={"VA": "A"})])
    assert [kpmu.read(tmp_path / "a.parquet", pmu=n).units for n in (1, 2)] == [{"VA": "V"}, {"VA": "A"}]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_two_devices_with_one_idcode_are_told_apart_in_a_table_and_refused_by_a_store(
    read, form, monkeypatch, capfd, tmp_path
):
    feeds = {1: Feed(Maker(freq_hz=49.5)), 2: Feed(Maker(freq_hz=50.5))}
    packets = [packet(udp(feed.cfg2(), port)) for port, feed in feeds.items()]
    packets += [packet(udp(feed.data(n), port)) for n in range(20) for port, feed in feeds.items()]
    read(write_capture(Path("a.pcap"), packets), f"--{form}", f"a.{form}")
    done = in_process(monkeypatch, capfd, tmp_path, "monitor", f"a.{form}", "--store", "store", "--port", 0)
    (error,) = [line for line in done.stderr.splitlines() if "two devices with IDCODE 7" in line]
    assert done.returncode == 2 and "192.0.2.1:2" in error and "idcode column" in error
    assert not [*Path("store").rglob("*.parquet")]
    with open_reader(f"a.{form}") as reader:
        assert [hz for each in filter(None, reader.batches()) for hz in each.freq_hz] == [49.5] * 20
