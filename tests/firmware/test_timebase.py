"""The PPS and UTC state machines alone, over hours, held to the bound itself rather than to its decade."""

import random
from collections import deque
from dataclasses import dataclass

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kpmu._spec import spec
from support.gps import FILLER, NOON, say, unix
from support.plain_firmware import load

hal, settings, timebase = map(load, ("hal", "settings", "timebase"))

POLLS_HZ = 10
DELAY_SCANS = 95.5  # the decimator's


@dataclass
class Instant:
    true_s: float
    error_s: float
    bound_s: float
    synchronised: bool
    stat: int
    quality: int


class Bench(hal.Board):
    """A crystal and a serial line at 9600 baud, a second at a time."""

    def __init__(self, unix_s=NOON, ppm=40.0, first_scan=0, polls_hz=POLLS_HZ, **changes):
        self.unix_s, self.ppm, self.polls_hz = unix_s, ppm, polls_hz
        self.second = 0
        self.leaps = 0
        self._start = self._now = first_scan + 12_345.6  # of this second, not wrapped
        self._edges, self._bytes = deque(), deque()
        self.timebase = timebase.Timebase(settings.validate({"gps_baud": 9600} | changes), self, 10)
        self.timebase.gps.start(first_scan)
        self.timebase.skip_to(first_scan)

    def scans(self):
        return int(self._now) & spec.SCAN_MASK

    def pps(self):
        if self._edges and self._edges[0] < self._now:
            whole, fraction = divmod(self._edges.popleft(), 1)
            return int(whole) & spec.SCAN_MASK, fraction

    def read_gps(self, into):
        count = 0
        while self._bytes and self._bytes[0][0] < self._now and count < len(into):
            into[count] = self._bytes.popleft()[1]
            count += 1
        return count

    def pps_level(self):
        return False

    def write_gps(self, message):
        return True

    def rmc(self, error_s=0, **options):
        return say("RMC", self.unix_s + self.second - self.leaps + error_s, **options)

    def play(self, edges=(0,), said=None, lag_s=0.12):
        """One second. Returns an instant for each poll."""
        rate = spec.SCAN_HZ * (1 + self.ppm * 1e-6)
        self._edges += [self._start + after_s * rate for after_s in sorted(edges)]
        scan = max(self._start + lag_s * rate, self._bytes[-1][0] if self._bytes else 0)
        self._bytes += [
            (scan + (k + 1) * 200 / 3, byte) for k, byte in enumerate(self.rmc() if said is None else said)
        ]
        instants, base = [], self.timebase
        for k in range(self.polls_hz):
            self._now = self._start + (k + 0.4) / self.polls_hz * rate
            while not base.poll():
                pass
            base.skip_to(self.scans() - 200 & spec.SCAN_MASK)
            scans = hal.scans_between(base.centre, int(self._start)) - self._start % 1 - DELAY_SCANS
            true_s = self.second + (scans + base.offset / 2**spec.OFFSET_BITS) / rate
            error_s = base.soc - self.unix_s + self.leaps + base.tick / 10 - true_s
            instants.append(
                Instant(true_s, error_s, base.error_s, base.synchronised, base.stat, base.quality)
            )
        self._start += rate
        self.second += 1
        return instants

    def honest(self, seconds=1, drift_ppm_s=0.0, **second):
        """The last instant, after checking each one."""
        for _ in range(seconds):
            for instant in self.play(**second):
                assert abs(instant.error_s) <= instant.bound_s or instant.quality & 0xF == 0xF, instant
                assert not instant.synchronised or instant.bound_s < 26e-6, instant
            self.ppm += drift_ppm_s
        return instant

    def locked(self):
        assert self.honest(6).synchronised
        return self


MISHAPS = {
    "none": lambda bench, rng: {"edges": [rng.uniform(-0.1e-6, 0.1e-6)]},
    "no edge": lambda bench, rng: {"edges": []},
    "extra edges": lambda bench, rng: {"edges": [0] + [rng.random() for _ in range(rng.randrange(1, 9))]},
    "noise for an edge": lambda bench, rng: {"edges": [rng.random()]},
    "silence": lambda bench, rng: {"said": b""},
    "unplugged": lambda bench, rng: {"edges": [], "said": b""},
    "garbage": lambda bench, rng: {"said": rng.randbytes(rng.randrange(300))},
    "void": lambda bench, rng: {"said": bench.rmc(rng.randrange(10**8), fix=False)},
    "a wrong time": lambda bench, rng: {"said": bench.rmc(rng.randrange(30, 10**8))},
    "a time alone": lambda bench, rng: {"said": say("GGA", bench.unix_s + bench.second)},
    "any lag": lambda bench, rng: {"lag_s": rng.uniform(0, 0.8)},
    "a long burst": lambda bench, rng: {"said": FILLER * rng.randrange(11) + bench.rmc(), "lag_s": 0.3},
}


@given(
    st.lists(st.tuples(st.sampled_from(sorted(MISHAPS)), st.integers(1, 12)), max_size=12),
    st.floats(-250, 250),
    st.floats(-0.08, 0.08),
    st.integers(0, 60),
    st.sampled_from([NOON, unix("2026-12-31T23:59:40"), 2**31 - 20]),
    st.integers(0, 999),
)
def test_any_run_of_mishaps_stays_within_the_bound_and_recovers(mishaps, ppm, drift, wrap_s, unix_s, seed):
    bench = Bench(unix_s, ppm, -wrap_s * spec.SCAN_HZ & spec.SCAN_MASK)
    rng = random.Random(seed)
    for name, seconds in mishaps:
        for _ in range(seconds):
            bench.honest(drift_ppm_s=drift, **MISHAPS[name](bench, rng))
    assert bench.honest(7).synchronised


@pytest.mark.parametrize("talking", [True, False])
@pytest.mark.parametrize("lost_s, drift_ppm_s, quality", [(5, 0.09, 5), (300, 0.09, 8), (3600, -0.06, 0xA)])
def test_holdover(lost_s, drift_ppm_s, quality, talking):
    bench = Bench().locked()
    bench.polls_hz = 3
    last = bench.honest(lost_s, drift_ppm_s, edges=[], said=None if talking else b"")
    assert not last.synchronised and last.quality == quality
    bench.polls_hz = POLLS_HZ
    assert bench.honest(5).synchronised


def test_half_a_day_unplugged_ends_as_unreliable_over_five_wraps():
    bench = Bench().locked()
    bench.polls_hz = 1
    assert bench.honest(43_200, 0.005, edges=[], said=b"").quality == 0xF
    bench.polls_hz = POLLS_HZ
    bench.locked()


def test_sentences_alone_keep_a_poor_crystal_within_seconds():
    bench = Bench(ppm=280)
    assert bench.honest(8, edges=[]).quality == 0xB
    for _ in range(150):
        bench.polls_hz = 1
        bench.honest(100, edges=[], said=b"")
        bench.polls_hz = POLLS_HZ
        last = bench.honest(8, edges=[])
    assert last.quality == 0xB
    assert abs(bench.honest(edges=[]).error_s) < 3  # left alone it would be over 4 s


def test_pps_alone_is_trusted_until_a_leap_second_could_have_come():
    bench = Bench(unix("2026-06-30T23:59:50")).locked()
    assert bench.honest(4, said=b"").synchronised
    bench.play(said=b"")
    bench.leaps = 1
    assert bench.honest(5, said=b"").quality == 0xB
    assert bench.honest(782).synchronised


def test_a_step_back_whose_repeated_second_was_lost_is_believed_after_13_minutes():
    bench = Bench().locked()
    bench.play(said=b"")
    bench.leaps = 1
    bench.play()
    bench.play()
    assert bench.honest(775).quality == 0xF
    assert bench.honest(5).synchronised


@pytest.mark.parametrize("lag_s", [0.01, 0.03, 0.3, 0.88])
def test_a_burst_names_its_second_if_its_time_begins_in_it_and_else_is_flagged(lag_s):
    """The time comes first or last in it, and the line is up to 98 % full."""
    for fillers in range(0, 13, 2):
        for before in (0, fillers):
            bench = Bench(polls_hz=50)
            for _ in range(7):
                said = FILLER * before + bench.rmc() + FILLER * (fillers - before)
                last = bench.honest(said=said, lag_s=lag_s)
            assert last.synchronised == (lag_s + before * len(FILLER) / 960 < 1), (fillers, before)


def test_a_restarted_receiver_is_not_believed_after_a_long_holdover():
    """By then the clock is too uncertain to place a sentence, but it still knows the second."""
    bench = Bench().locked()
    bench.polls_hz = 1
    bench.honest(1200, edges=[], said=b"")
    bench.polls_hz = POLLS_HZ
    for _ in range(750):
        bench.honest(said=bench.rmc(3))
    assert bench.honest(3).synchronised


def test_late_sentences_after_a_gap_are_not_taken_for_a_step():
    bench = Bench().locked()
    bench.honest(2, said=b"")
    assert not bench.honest(20, lag_s=1.1).synchronised
    assert bench.honest(4).synchronised


def test_the_leap_flag_is_held_for_a_day():
    bench = Bench(unix("2026-12-31T23:59:54")).locked()
    assert bench.play(said=bench.rmc(-1, leap=True))[5].quality == 0x10
    bench.leaps, bench.polls_hz = 1, 1
    assert bench.honest(86_399, said=b"").quality & 0xF0 == 0x20
    assert bench.honest(2, said=b"").quality & 0xF0 == 0


@pytest.mark.parametrize("drift_ppm", [0.5, -2, 3.9])
def test_a_pulse_that_drifts_while_the_sentences_are_silent_stays_within_the_bound(drift_ppm):
    bench = Bench().locked()
    seconds = [bench.honest(edges=[1e-6 * drift_ppm * n], said=b"") for n in range(1, 120)]
    assert not any(second.synchronised for second in seconds[9:])
    assert bench.honest(5).synchronised


def test_ever_wilder_edges_are_not_called_synchronised():
    bench = Bench().locked()
    for step in range(1, 30):
        bench.ppm += step
        instants = bench.play()
    assert not any(instant.synchronised for instant in instants)


def test_a_pin_that_never_stops_does_not_hold_the_poll():
    bench = Bench().locked()
    bench.pps = lambda: (bench.scans(), 0.0)
    assert not bench.honest(3).synchronised
