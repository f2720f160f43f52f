import errno
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kpmu
from kpmu._events.event import Event, instant
from kpmu._reader import open_reader
from kpmu._store import Store
from kpmu._store.writing import claimed
from support.c37 import SOC, Feed, Maker
from support.monitoring import START_S, batch_of, fill, writing

SAMPLE = Path(__file__).parent / "store_1"


def recorded(path):
    with open_reader(str(path)) as reader:
        return [batch for _, batches in reader.deliveries() for batch in batches]


def stored_s(folder, idcode=None):
    with Store(folder) as store:
        return [us / 1e6 - START_S for batch in store.batches(idcode) for us in batch.time_us.tolist()]


def summaries(folder, step_s, channel):
    with Store(folder) as store:
        query = (
            "SELECT time_s - ?, count, minimum, mean, maximum FROM summaries WHERE step_s = ? AND channel = ?"
        )
        return store.rows(query, START_S, step_s, channel)


@pytest.mark.parametrize("form", [0, 1, 14, 15])
def test_every_number_format_is_kept_exactly_in_the_journal_and_in_files(tmp_path, form):
    rng = np.random.default_rng(form)
    maker = Maker(form=form, station="<b>Nord, #1</b>")
    feed = Feed(maker, soc=START_S - 1)  # the hour ends among them
    wire = feed.cfg2()
    for n in range(100):
        maker.phasors = {name: complex(*rng.normal(0, 80, 2)) for name in maker.phasors}
        maker.freq_hz, maker.rocof_hz_s = rng.normal(50, 0.1), rng.normal()
        wire += feed.data(n, stat=int(rng.choice([0, 0x2000, 0xC000, 0x0803])), quality=n % 3)
    (tmp_path / "sent.c37").write_bytes(wire)
    sent = kpmu.read(tmp_path / "sent.c37")
    with writing(tmp_path / "store") as (writer, housekeeper):
        for batch in recorded(tmp_path / "sent.c37"):
            writer.add(batch)
        for files, step in enumerate(
            [lambda: None, housekeeper.tidy, lambda: housekeeper.tidy(everything=True)]
        ):
            step()
            assert len(list(tmp_path.glob("store/frames/7/*/*.parquet"))) == files
            kept = kpmu.read(tmp_path / "store")
            assert [replace(each, phasors={}) for each in kept] == [
                replace(each, phasors={}) for each in sent
            ]
            # Polar floats come back bit for bit. The others pass through degrees, in 64 bits.
            for name, phasor in sent.phasors.items():
                assert kept.phasors[name] == pytest.approx(phasor, rel=0 if form == 15 else 1e-14, abs=0)
            assert (kept.station, kept.units, kept.rate_fps) == (sent.station, sent.units, 50)


def test_pandas_and_duckdb_open_the_files(tmp_path):
    t_s = np.arange(-100, 100) / 50
    fill(tmp_path, batch_of(t_s, volts=230 + t_s))
    table = pandas.read_parquet(tmp_path / "frames/7/2026-01-01")
    assert (len(table), str(table["time"].iloc[0])) == (200, "2026-01-01 11:59:58+00:00")
    files = f"read_parquet('{tmp_path}/frames/*/*/[0-9]*.parquet', union_by_name = true)"
    assert duckdb.sql(f"SELECT count(*), min(VA_mag) FROM {files}").fetchall() == [(200, 228)]


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.integers(0, 59), st.integers(1, 30), st.sampled_from(["", "tidy", "stop"])), max_size=6
    )
)
def test_overlapping_pieces_in_any_order_are_kept_and_summarised_once(tmp_path_factory, pieces):
    folder = tmp_path_factory.mktemp("store")
    t_s = np.arange(90) * 120.0
    volts = 200.0 + np.arange(90) ** 2 % 61
    given_ones = set()
    with writing(folder) as (writer, housekeeper):
        for first, count, then in pieces:
            writer.add(batch_of(t_s, volts=volts)[first : first + count])
            given_ones |= set(range(first, first + count))
            if then:
                housekeeper.tidy(everything=then == "stop")
        housekeeper.tidy()
    assert sorted(stored_s(folder)) == [t_s[n] for n in sorted(given_ones)]
    expected = []
    for period in sorted({n // 5 for n in given_ones}):
        own = volts[[n for n in given_ones if n // 5 == period]]
        expected.append(pytest.approx((600 * period, len(own), own.min(), own.mean(), own.max())))
    assert summaries(folder, 600, "VA_mag") == expected


def test_a_leap_second_and_a_clock_step_are_no_copies_but_a_repeated_datagram_is(tmp_path):
    second = np.arange(50) / 50
    leap, after = batch_of(second, quality=0x10), batch_of(second, quality=0x20)
    stepped_back = batch_of(second, quality=0x20, volts=231)
    fill(tmp_path, leap, after, stepped_back, batch_of([1.0, 1.02, 1.02, 1.0, 1.04]), after)
    assert len(stored_s(tmp_path)) == 3 * 50 + 3


def test_a_pmu_may_change_its_channels_and_rate_within_an_hour(tmp_path):
    before, after = Feed(), Feed(Maker(phasors={"VB": 100}, analogs={}, change_count=2), rate=10, soc=SOC + 1)
    (tmp_path / "sent.c37").write_bytes(before.recording(50) + after.recording(10))
    with Store(fill(tmp_path / "store", *recorded(tmp_path / "sent.c37"))) as store:
        kept = [(len(each), each.rate_fps, list(each.units)) for each in store.batches()]
        assert kept == [(50, 50, ["VA", "IA"]), (10, 10, ["VB"])]
        assert store.pmus()[0].latest.units == {"VB": "V"}


def test_a_range_opens_only_its_own_hours(tmp_path):
    fill(tmp_path, batch_of(np.arange(0, 3 * 3600, 60)))
    first, _, last = sorted(tmp_path.glob("frames/7/*/*"))
    first.write_bytes(b"never opened")
    last.unlink()  # the user may move files away
    kept = kpmu.read(tmp_path, start="2026-01-01T13:30")
    assert (len(kept), str(kept.time[0])) == (30, "2026-01-01T13:30:00.000000")


def days(count):
    t_s = np.arange(0, count * 86400, 600.0)
    return batch_of(t_s, volts=np.random.default_rng(0).normal(230, 1, len(t_s)))


def dip(start_s, end_s, kind="dip"):
    start, end = (instant((START_S + each) * 1e6) for each in (start_s, end_s))
    return Event(start=start, end=end, idcode=7, kind=kind, channel="VA", value=100.0)


def test_limits_delete_the_oldest_frames_and_nothing_else(tmp_path):
    with writing(tmp_path) as (writer, _):
        writer.log(7, [dip(5, 6)], [])
    assert len(stored_s(fill(tmp_path, days(1)))) == 144
    assert stored_s(fill(tmp_path, keep_days=0.5)) == list(range(11 * 3600, 86400, 600))

    def size():
        return sum(each.stat().st_size for each in tmp_path.rglob("*") if each.is_file())

    limit = size() - 3.5 * next(tmp_path.rglob("*.parquet")).stat().st_size
    assert stored_s(fill(tmp_path, max_gb=limit / 1e9)) == list(range(15 * 3600, 86400, 600))
    assert size() <= limit
    assert len(summaries(tmp_path, 600, "VA_mag")) == 144
    with Store(tmp_path) as store:
        assert [event.value for _, event in store.finished_events(0, 9)] == [100]


def test_files_that_the_user_moved_away_make_room(tmp_path):
    files = sorted(fill(tmp_path, days(1)).rglob("*.parquet"))
    size = sum(each.stat().st_size for each in tmp_path.rglob("*") if each.is_file())
    limit = size - 2.5 * files[0].stat().st_size
    for each in files[10:15]:
        each.unlink()
    assert sorted(fill(tmp_path, max_gb=limit / 1e9).rglob("*.parquet")) == files[:10] + files[15:]


def test_waveforms_count_towards_the_size_but_are_measured_only_once_an_hour(tmp_path):
    """After a year there may be a hundred thousand, and the store is tidied every few seconds."""
    with writing(tmp_path, max_gb=0.01) as (writer, housekeeper):
        writer.add(batch_of([0, 3600]))
        housekeeper.tidy()
        (waveform := writer.waveform(dip(5, 6))).parent.mkdir(parents=True)
        waveform.write_bytes(bytes(10**7))
        housekeeper.tidy()
        assert stored_s(tmp_path) == [0, 3600]
        writer.add(batch_of([7200]))
        housekeeper.tidy()
        assert stored_s(tmp_path) == [7200]


def test_a_start_clears_away_an_unfinished_file_and_nothing_of_the_users(tmp_path):
    (file,) = fill(tmp_path, batch_of([0])).rglob("*.parquet")
    file.with_name(f".{file.name}.1234").touch()
    file.with_name(".notes").touch()
    file.with_name(".ipynb_checkpoints").mkdir()
    fill(tmp_path)
    assert sorted(each.name for each in file.parent.iterdir()) == [".ipynb_checkpoints", ".notes", file.name]


def test_an_analog_may_have_the_name_that_a_digital_word_had(tmp_path):
    word, analog = {"digital_1": np.array([3], np.uint16)}, {"digital_1": np.array([0.5])}
    kept = kpmu.read(fill(tmp_path, batch_of([0], digitals=word), batch_of([1], analogs=analog)))
    assert (kept.digitals["digital_1"][0], kept.analogs["digital_1"][1]) == (3, 0.5)


def test_a_frame_from_the_future_does_not_age_the_others(tmp_path, monkeypatch):
    monkeypatch.setattr("time.time", lambda: START_S + 7200)
    fill(tmp_path, batch_of([0, 3600]), batch_of([20 * 365 * 86400]), keep_days=1)
    assert len(stored_s(tmp_path)) == 3


def test_an_event_keeps_one_row_from_its_start_to_its_end(tmp_path):
    with writing(tmp_path) as (writer, _):

        def rows():
            return [
                (each.id, each.event.kind, each.event.duration_s, each.finished)
                for each in writer.events("1")
            ]

        writer.log(7, [], [dip(1, 2), dip(3, 3.5, "swell")])
        writer.log(7, [], [dip(1, 4)])  # the swell came to nothing
        assert rows() == [(1, "dip", 3, False)]
        assert writer.finished_events(0, 9) == []
        writer.log(7, [dip(1, 5, "interruption")], [])
        writer.log(7, [], [dip(1, 2)])  # the same recording again
        writer.log(7, [dip(1, 5, "interruption")], [dip(8, 9)])
        writer.finish_events()  # after a kill
        assert [row[1:] for row in rows()] == [("interruption", 4, True), ("dip", 1, True)]
        assert [number for number, _ in writer.finished_events(0, 9)] == [1, 2]


def test_a_store_is_refused_if_taken_too_new_or_damaged(tmp_path):
    fill(tmp_path, batch_of([0]))
    with (
        claimed(tmp_path),
        pytest.raises(kpmu.KpmuError, match="another kpmu monitor is using"),
        claimed(tmp_path),
    ):
        pass
    with closing(sqlite3.connect(tmp_path / "store.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(kpmu.KpmuError, match="version 2, from a later kpmu"):
        kpmu.read(tmp_path)
    (tmp_path / "store.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(kpmu.KpmuError, match=r"damaged.*start a new store"):
        kpmu.read(tmp_path)
    assert len(kpmu.read(tmp_path / "frames")) == 1


def test_a_store_of_version_1_opens_whole_and_can_be_added_to(tmp_path):
    """Never make this sample again. It was left as by a kill: 2 s in a file, and 2 s in the journal."""
    folder = shutil.copytree(SAMPLE, tmp_path / "store")
    n = np.arange(-100, 100)
    for _ in range(2):
        kept = kpmu.read(folder)
        assert kept.time.astype(int).tolist() == (START_S * 10**6 + 20_000 * n).tolist()
        assert np.abs(kept.phasors["VA"]) == pytest.approx(230 + n / 8)
        assert kept.freq_hz.tolist() == (50 + n / 1024).tolist()
        assert (kept.station, kept.idcode, kept.nominal_hz, kept.rate_fps) == ("Bench", 7, 50, 50)
        fill(folder)
    assert summaries(folder, 10, "VA_mag") == [
        (-10, 100, 217.5, 223.6875, 229.875),
        (0, 100, 230, 236.1875, 242.375),
    ]
    with Store(folder) as store:
        ((_, event),) = store.finished_events(0, 9)
        assert (event.kind, event.channel, event.value, event.duration_s) == ("dip", "VA", 100, 0.5)
        assert store.waveform(event) == folder / "waveforms/7/2026-01-01T115959_000_dip.cfg"
    assert len(stored_s(fill(folder, batch_of([9])))) == 201


@pytest.mark.parametrize("damage", [lambda _: b"", lambda b: b[:-9], lambda b: b[:40] + bytes(200) + b[240:]])
def test_a_damaged_file_is_read_past_with_a_note_and_ages_like_any_other(tmp_path, damage):
    fill(tmp_path, batch_of([0, 3600, 86400]))
    first, damaged, _ = sorted(tmp_path.rglob("*.parquet"))
    damaged.write_bytes(damage(damaged.read_bytes()))
    notes = []
    with open_reader(tmp_path, notify=notes.append) as reader:
        assert [each.time_us[0] / 1e6 - START_S for each in reader.batches()] == [0, 86400]
    assert len(notes) == 1 and str(damaged) in notes[0]
    fill(tmp_path, keep_days=0.99)
    assert (first.exists(), damaged.exists()) == (False, True)
    assert stored_s(fill(tmp_path, keep_days=0.5)) == [86400] and not damaged.exists()


def test_a_bad_sector_is_damage_but_a_lack_of_file_handles_is_not(tmp_path, monkeypatch):
    def failing(*_, **__):
        raise OSError(number, "failed")

    fill(tmp_path, batch_of([0]))
    monkeypatch.setattr("pyarrow.parquet.ParquetFile", failing)
    number = errno.EIO
    assert stored_s(tmp_path) == []
    number = errno.EMFILE
    with pytest.raises(OSError, match="failed"):
        stored_s(tmp_path)


@pytest.mark.parametrize("group_rows", [1, 1000])
def test_a_phasor_may_change_its_unit_within_a_file(tmp_path, monkeypatch, group_rows):
    def two_phasors(second, unit):
        values = {"X": np.array([1.0 + second]), "VB": np.array([230.0])}
        units = {"X": unit, "VB": "V"}
        return replace(batch_of([second]), magnitudes=values, angles_rad=values, phasors=values, units=units)

    monkeypatch.setattr("kpmu._reader.parquet_file._GROUP_ROWS", group_rows)
    monkeypatch.setattr("kpmu._store.housekeeping._CHUNK_BYTES", 1)
    batches = [two_phasors(*each) for each in enumerate("VAV")]
    for _ in range(2):  # the second time, they are known as copies
        with Store(fill(tmp_path, *batches)) as store:
            kept = [([*each.units.items()], each.magnitudes["X"].tolist()) for each in store.batches()]
        assert kept == [([("X", unit), ("VB", "V")], [n]) for n, unit in enumerate("VAV", 1)]
    assert len([*tmp_path.rglob("*.parquet")]) == 1


def test_a_flipped_bit_in_a_footer_does_not_abort_the_process(tmp_path):
    """The time column's histogram of levels gets the wrong size, on which pyarrow's metadata aborts."""
    damaged, _ = sorted(fill(tmp_path, batch_of([0, 3600])).rglob("*.parquet"))
    before, found, after = damaged.read_bytes().partition(b"\x3c\x29\x06\x19\x26")
    if not found:
        pytest.skip("this pyarrow writes no such histogram")
    damaged.write_bytes(before + b"\x3c\x09\x06\x19\x26" + after)
    assert stored_s(tmp_path) == [3600]
    with pytest.raises(kpmu.KpmuError, match="damaged"):
        kpmu.read(damaged)
