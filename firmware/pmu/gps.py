"""The receiver: takes in its edges and sentences, finds its baud rate, and sends it commands."""

from collections import deque

from micropython import const

from pmu.hal import Board
from pmu.nmea import PMTK557, PUBX_04, NmeaReader, days_since_1970
from pmu.pps import PpsClock
from pmu.spec import BYTE_BITS, SCAN_HZ, SCAN_MASK
from pmu.utc import CONFIRMED, UNSET, UtcLabels

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_LEAP_S = const(18)  # GPS time less UTC, since 2017
_VOUCH_S = const(8)  # for how long a sentence that reports a fix vouches for the pulses that follow
_MOST_BYTES = const(256)  # in one read: no more than any board's UART holds
REST_SCANS = const(1920)  # 30 ms between looks at the line, which halves the time that they take
_RESTFUL_BAUD = const(19200)  # on a faster line, such a rest could overflow a read
_PAUSE_SCANS = const(320)  # 5 ms: more than a byte at 4800 baud and an interrupt together
_LONG_AGO_SCANS = const(1 << 22)  # a minute

# Chores come at ticks, a quarter of a second or a little more apart.
_TICK_SCANS = const(16_000)
_MOST_EDGES = const(10)  # in a tick: noise on the pin must not take the processor
_TRY_TICKS = const(9)  # at each baud rate: long enough for a fix every 2 s
_FIRST_TRY_TICKS = const(14)  # or every 3 s, at the usual rate
_LOST_TICKS = const(48)  # without a sentence, after which the search starts again
_STALE_TICKS = const(4 * 780)  # a default count that is not told again has been corrected by then
_LIGHT_BYTES = const(280)  # a second: RMC, GGA and the answers to the questions below

_BAUDS = const((9600, 38400, 115200, 4800, 57600, 19200, 230400))  # the likeliest first
_ANSWER_FIXES = const(4)  # one to find the receiver, two to answer with, and the one that may confirm
# Four ways to ask for the leap count. The binary ones are CASIC's CFG-MSG with a rate of 0xFFFF, "once", for
# NAV-TIMEUTC and for the newer NAV2-TIMEUTC. They go apart because CASIC takes one such command at a time.
_ASK_UBLOX_AND_CASIC = const(b"$PUBX,04*37\r\n\xba\xce\x04\x00\x06\x01\x01\x10\xff\xff\x05\x10\x05\x01\r\n")
_ASK_MTK_AND_CASIC = const(b"$PMTK457*34\r\n\xba\xce\x04\x00\x06\x01\x11\x05\xff\xff\x15\x05\x05\x01\r\n")
# Commands that turn sentences off, and leave RMC and GGA. Each maker obeys only its own.
_TRIM_GLL = const(b"$PUBX,40,GLL,0,0,0,0,0,0*5C\r\n")
_TRIM_MTK = const(b"$PMTK314,0,1,0,1,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0*28\r\n")
_TRIMS = const(
    (
        b"$PCAS03,1,0,0,0,1,0,0,0,0,0,,,0,0,,,,0*32\r\n",
        b"$PUBX,40,GSV,0,0,0,0,0,0*59\r\n",
        b"$PUBX,40,GSA,0,0,0,0,0,0*4E\r\n",
        _TRIM_GLL,
        b"$PUBX,40,VTG,0,0,0,0,0,0*5E\r\n",
        _TRIM_MTK,
    )
)


class Gps:
    """Scan counts and the counts of edges and bytes wrap, so each difference is masked with SCAN_MASK."""

    def __init__(self, settings: "dict[str, Any]", board: Board) -> None:
        self._board, self._commands = board, settings["gps_commands"]
        self.clock = PpsClock()
        earliest_days = days_since_1970(*map(int, settings["earliest_date"].split("-")))
        self.labels = UtcLabels(self.clock, earliest_days, settings["gps_settle_s"])
        self.labels.wait_fixes = _ANSWER_FIXES * self._commands
        self._nmea = NmeaReader(_MOST_BYTES)
        self._search = settings["gps_baud"] == "auto"
        self._baud = _BAUDS[0] if self._search else settings["gps_baud"]
        self._edges = self._bytes = 0
        # Those counts as they were when this tick, this second and the try at this baud rate began.
        self._tick_edges = self._second_bytes = self._tried_bytes = 0
        self._contact_ticks, self._quiet_ticks = 0, 1  # since sentences began to come, or 0; since the last
        self._stale_ticks = 0  # for which the receiver's leap count is still taken to be out of date
        self._vouched_second = 0  # the last in which a sentence reported a fix
        self._trim, self._heavy = 0, False  # the next trim; the receiver sends more than is needed
        self._levels: deque[bool] = deque((), 8)  # the PPS pin at the last ticks
        self._inverted = False
        self.news = False  # the clock or the labels have changed; the timebase clears it
        self.start(0)

    def start(self, scan: int) -> None:
        self.clock.scan = self._tick_scan = scan
        self._forget(scan)

    def _forget(self, now: int) -> None:
        """Bytes before `now` were lost or delayed."""
        self._nmea.load(0, True)
        self._kind = -1  # of the message that waits to be parsed
        self._read_scan = self.rest_scan = now  # of the last read, and the start of the last rest
        # When the line was last idle: before the bytes that are being parsed, and before any still to come.
        self._earlier_idle_scan = self._idle_scan = (now - _LONG_AGO_SCANS) & SCAN_MASK

    def poll(self, now: int) -> bool:
        """One slice of work: a message, an edge, a missing edge, a tick or a read. True if more waits."""
        if self._kind >= 0:
            self._take_message()
            return self._kind >= 0
        if (now - self.rest_scan) & SCAN_MASK < REST_SCANS:
            return False
        board = self._board
        if (self._edges - self._tick_edges) & SCAN_MASK < _MOST_EDGES and (edge := board.pps()):
            self._take_edge(*edge)
            return True
        edge_due = (now - self.clock.scan) & SCAN_MASK > SCAN_HZ - REST_SCANS
        if edge_due and self.clock.advance(now):
            self.news = True
            return True
        if _TICK_SCANS <= (now - self._tick_scan) & SCAN_MASK <= SCAN_MASK >> 1:  # more would be negative
            self._tick(now)
            return True
        count = board.read_gps(self._nmea.data)
        if self._baud <= _RESTFUL_BAUD and count < _MOST_BYTES and not edge_due:
            self.rest_scan = now
        if count:
            return self._take_bytes(count)
        if _PAUSE_SCANS < (now - self._read_scan) & SCAN_MASK <= SCAN_MASK >> 1:
            self._read_scan = self._idle_scan = now
        return False

    def _unvouched_s(self) -> int:
        """Until a date has come no frame can be good, so the clock may lock on pulses alone."""
        return 0 if self.labels.state == UNSET else self.clock.second - self._vouched_second

    def _take_edge(self, scan: int, fraction: float) -> None:
        """Many receivers pulse on without a fix, and drift. So a pulse counts only while one is reported."""
        self._edges = (self._edges + 1) & SCAN_MASK
        nmea, unvouched_s = self._nmea, self._unvouched_s()
        if not nmea.void and unvouched_s < _VOUCH_S:
            if (slip_s := self.clock.edge(scan, fraction, unvouched_s, nmea.may_hide_loss())) is not None:
                self.labels.on_slip(slip_s)
            self.news = True

    def _take_bytes(self, count: int) -> bool:
        """If they are too few to have filled the time since the last read, the line was idle in between."""
        nmea, now = self._nmea, self._board.scans()
        self._bytes = (self._bytes + count) & SCAN_MASK
        self._earlier_idle_scan = self._idle_scan
        full = count == _MOST_BYTES  # and so bytes may have been lost
        elapsed_scans = (now - self._read_scan) & SCAN_MASK
        pause_scans = elapsed_scans - count * (BYTE_BITS * SCAN_HZ) // self._baud
        if pause_scans > _PAUSE_SCANS + (elapsed_scans >> 3) and not full:  # an eighth: two stop bits
            self._idle_scan = self._read_scan
        self._read_scan = now
        nmea.load(count)
        self._kind = nmea.frame()
        return full or self._kind >= 0

    def _take_message(self) -> None:
        nmea, labels = self._nmea, self.labels
        if nmea.parse(self._kind):
            start_scan = self._read_scan - nmea.bytes_since() * (BYTE_BITS * SCAN_HZ) // self._baud
            self.news |= labels.on_time(nmea, self._earlier_idle_scan, start_scan)
            if nmea.vouches:
                self._vouched_second = self.clock.second
        elif self._kind == nmea.leap_kind:
            labels.leap_known = not nmea.leap_default or nmea.leap_s >= _LEAP_S
            self._stale_ticks = 0 if labels.leap_known else _STALE_TICKS
        if self._stale_ticks or (self._inverted and not self.clock.age_s):
            labels.distrust(self._stale_ticks > 0)
            self.news = True
        self._kind = nmea.frame()

    def _tick(self, now: int) -> None:
        self._tick_scan, self._tick_edges = now, self._edges
        if (now - self._idle_scan) & SCAN_MASK > _LONG_AGO_SCANS:  # before the difference wraps
            self._idle_scan = (now - _LONG_AGO_SCANS) & SCAN_MASK
        if self._stale_ticks:
            self._stale_ticks -= 1
        self._levels.append(self._board.pps_level())
        self._inverted = sum(self._levels) >= 6  # a pulse is short, so this must be the rest between pulses
        # Silence at the usual rate means no receiver, so that try begins with the first byte. At a higher
        # rate it may mean a slow receiver.
        self._quiet_ticks += self._baud != _BAUDS[0] or self._bytes != self._tried_bytes
        try_ticks = _FIRST_TRY_TICKS if self._baud == _BAUDS[0] else _TRY_TICKS
        if self._nmea.renew():
            self._quiet_ticks = 0
        elif self._quiet_ticks > (_LOST_TICKS if self._contact_ticks else try_ticks):
            self._try_another_baud(now)
        if self._contact_ticks or not self._quiet_ticks:
            self._contact_ticks += 1
            if self._commands:
                self._command(self._contact_ticks % 4)

    def _try_another_baud(self, now: int) -> None:
        if self._search:
            turn = 0 if self._contact_ticks else _BAUDS.index(self._baud) + 1
            self._baud = _BAUDS[turn % len(_BAUDS)]
            self._board.set_gps_baud(self._baud)
            self._forget(now)
        self._contact_ticks, self._quiet_ticks, self._tried_bytes = 0, 1, self._bytes
        self._nmea.leap_kind = -1  # the next receiver may be another maker's
        self.labels.wait_fixes = _ANSWER_FIXES * self._commands

    def _command(self, quarter: int) -> None:
        """No acknowledgement is awaited: a receiver may restart at any time, so the commands go round."""
        if quarter == 1:
            self._board.write_gps(_ASK_UBLOX_AND_CASIC)
            self._heavy = (self._bytes - self._second_bytes) & SCAN_MASK > _LIGHT_BYTES
            self._second_bytes = self._bytes
        elif quarter == 2 and self._nmea.leap_kind != PUBX_04:  # a u-blox would complain, each second
            self._board.write_gps(_ASK_MTK_AND_CASIC)
        elif self._heavy or self.labels.disputed or self.labels.state != CONFIRMED:
            trim, self._trim = _TRIMS[self._trim], (self._trim + 1) % len(_TRIMS)
            # GLL may be the only sentence that reports the fix. A MediaTek's battery may keep the change.
            crowded = self._heavy and self.labels.spread > 1
            if (trim != _TRIM_GLL or self._nmea.gll_is_spare()) and (trim != _TRIM_MTK or crowded):
                self._board.write_gps(trim)

    def recover(self, restarted: bool) -> None:
        """After a stall, what the receiver said is stale; after a restart, the scans have moved too."""
        while self._board.read_gps(self._nmea.data) == _MOST_BYTES:
            pass
        self._forget(self._board.scans())
        if restarted:
            self.clock.lose_phase()

    def _doubt(self) -> str:
        if self._inverted:
            return "inverted"
        if self._unvouched_s() >= _VOUCH_S and not self._nmea.void:
            return "unvouched"
        if self.clock.stepped:
            return "drifting"
        return "stale" if self._stale_ticks else "disputed" if self.labels.disputed else ""

    def status(self) -> "dict[str, Any]":
        """docs/messages.md explains each key."""
        nmea, clock, labels = self._nmea, self.clock, self.labels
        good, bad = nmea.counts()
        leap_count = "N" if nmea.leap_s < 0 else str(nmea.leap_s)
        leap_source = "?" if nmea.leap_kind == PMTK557 else "D" if nmea.leap_default else ""
        return {
            "time_known": labels.state != UNSET,
            "clock_ppm": clock.excess_scans * 1e6 / SCAN_HZ,
            "pps_edges": self._edges,
            "pps_rejected": clock.rejected,
            "pps_locked": clock.locked(),
            "gps_bytes": self._bytes,
            "gps_sentences": good,
            "gps_bad_sentences": bad,
            "gps_void": nmea.void,
            "gps_crowded": labels.spread > (0 if clock.locked() else 1),  # unlocked, a second starts anywhere
            "gps_baud": self._baud if self._contact_ticks else 0,
            "gps_delay_ms": labels.delay_scans * 1000 // SCAN_HZ,
            "gps_leap": "" if nmea.leap_kind < 0 else leap_count + leap_source,
            "gps_doubt": self._doubt(),
        }
