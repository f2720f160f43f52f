"""The instants at which the filters step, as samples and as UTC, with the time quality of each."""

from micropython import const

from pmu.gps import REST_SCANS, Gps
from pmu.hal import Board, scans_between
from pmu.spec import (
    BLOCK_SCANS,
    DELAY_SCANS,
    FRACTION_BITS,
    OFFSET_BITS,
    SCAN_HZ,
    SCAN_MASK,
    STAT_UNSYNCHRONISED,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_SCAN = const(1 << OFFSET_BITS)  # one scan, in the units of `offset`
_UNRELIABLE = const(0xF)  # the worst time quality
_SYNCHRONISED_S = const(25e-6)  # 1 % TVE is 26 us at 60 Hz


def _decade(value: float, first_limit: float, last: int) -> int:
    """1 if `value` is under `first_limit`, 2 if under ten times that, and so on up to `last`."""
    code = 1
    while code < last and value >= first_limit:
        first_limit *= 10
        code += 1
    return code


class Timebase:
    """The next instant is `tick` steps into the UTC second `soc`, and `offset` after sample `centre`.

    The offset counts 2^-OFFSET_BITS of a scan. The input reaches the samples `delay_scans` late.
    """

    def __init__(self, settings: "dict[str, Any]", board: Board, step_hz: int) -> None:
        self._board, self._step_hz, self._step_scans = board, step_hz, SCAN_HZ // step_hz
        self.delay_scans = DELAY_SCANS + settings["filter_delay_us"] * 1e-6 * SCAN_HZ
        self.gps = Gps(settings, board)
        self._second = self.tick = 0  # the clock's second in which the next instant lies
        self._synchronised_second: int | None = None  # the last one that was
        self._begin_second()

    def poll(self, _: int = 0) -> int:
        """A job: a slice of the receiver's work, or taking in its news. Returns the scans to wait."""
        gps = self.gps
        if not gps.news:
            now = self._board.scans()
            if gps.poll(now) or gps.news:
                return 0
            return REST_SCANS if gps.rest_scan == now else 1
        gps.news = False
        centre = self.centre
        self._begin_second()
        if abs(scans_between(self.centre, centre)) > BLOCK_SCANS:
            self.skip_to(centre)  # the seconds have moved, so choose the next instant afresh
        return 0

    def recover(self, restarted: bool) -> None:
        """After a stall, or a restart of the converter: go on from the present."""
        self.gps.recover(restarted)
        self.skip_to(self._board.scans())
        while not self.poll():
            pass

    def advance(self) -> None:
        tick = self.tick + 1
        if tick < self._step_hz:
            self._locate(tick)
        else:
            self.tick = 0
            self._second += 1
            self._begin_second()

    def skip_to(self, scan: int) -> None:
        """Go to the first instant at or after `scan`."""
        ticks = -(scans_between(self.gps.clock.scan, scan) * self._step_hz // SCAN_HZ)
        seconds, self.tick = divmod(ticks, self._step_hz)
        self._second = self.gps.clock.second + seconds
        self._begin_second()

    def _begin_second(self) -> None:
        """All that stays the same until the next second or the next news, kept off the frame's path."""
        clock = self.gps.clock
        seconds = self._second - clock.second
        # The second's first instant and the step are each whole scans and an offset, to stay small integers.
        self._first_scan = clock.scan + seconds * SCAN_HZ
        self._first_offset = round((clock.fraction + seconds * clock.excess_scans + self.delay_scans) * _SCAN)
        self._step_offset = round((SCAN_HZ % self._step_hz + clock.excess_scans) * _SCAN / self._step_hz)
        self.clock_excess = round(clock.excess_scans * ((1 << FRACTION_BITS) / SCAN_HZ))  # its rate, less 1
        self.soc = self.gps.labels.soc(self._second)
        self._grade()
        self._locate(self.tick)

    def _locate(self, tick: int) -> None:
        """Find the sample nearest to that instant of this second."""
        self.tick = tick
        scan = self._first_scan + tick * self._step_scans
        offset = self._first_offset + tick * self._step_offset
        centre = (scan + (offset >> OFFSET_BITS) + BLOCK_SCANS // 2) & -BLOCK_SCANS
        self.offset = (scan - centre) * _SCAN + offset
        self.centre = centre & SCAN_MASK

    def _grade(self) -> None:
        """Set FRACSEC's top byte and STAT's time bits."""
        clock, labels = self.gps.clock, self.gps.labels
        self.error_s = error_s = labels.error_s(self._second)
        self.synchronised = error_s < _SYNCHRONISED_S and clock.locked()
        self.stat = _decade(error_s, 1e-7, 7) << 6  # bits 8 to 6: the error bound
        self.quality = labels.leap_bits(self._second)
        if self.synchronised:
            self._synchronised_second = clock.second - clock.age_s
            return
        since = self._synchronised_second
        unlocked_code = 3 if since is None else _decade(clock.second - since, 10, 4) - 1  # for how long
        self.stat |= STAT_UNSYNCHRONISED | unlocked_code << 4
        self.quality |= _decade(error_s, 1e-9, 0xB) if error_s < 10 else _UNRELIABLE
