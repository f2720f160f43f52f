"""Whole frames on their way to the host, and when each will start to leave."""

from array import array

import micropython
from micropython import const

from pmu.hal import Board
from pmu.kernels import seal
from pmu.spec import BODY_AT, BYTE_BITS, QUEUE_BYTES, SCAN_HZ, SCAN_MASK, SOC_AT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from micropython import ptr32

_IDCODE_AT = const(SOC_AT - 2)
_DIVIDER_ERROR = const(1.02)  # a UART may be that much slower than its baud rate
# A UART does not tell how full its queue is, so that is worked out, in ticks: fractions of a scan.
_TICK_BITS = const(8)
_BYTE_TICKS = const(0)
_SINCE = const(1)  # the scan of the last write
_TICKS = const(2)  # what the queue then held


class Link:
    def __init__(self, settings: "dict[str, Any]", board: Board, data_frame: bytearray) -> None:
        self._head = memoryview(data_frame)[_IDCODE_AT:BODY_AT]
        byte_ticks = 0  # USB has no backlog to speak of
        if settings["link"] == "uart":
            byte_ticks = int(BYTE_BITS * _DIVIDER_ERROR * (SCAN_HZ << _TICK_BITS) / settings["baud"])
        self._scans, self._write = board.scans, board.write_link
        self._backlog = array("i", (byte_ticks, 0, 0))
        self.streaming = settings["autostart"]
        self.dropped_frames = 0

    @micropython.viper
    def send(self, frame: "bytearray | memoryview") -> int:
        """Returns the scan at which its first bit leaves, or -1 if there was no room for it."""
        backlog = ptr32(self._backlog)
        size = int(len(frame))  # noqa: RUF046 (viper's own integer)
        seal(frame, size)
        now = int(self._scans())
        since_scans = (now - backlog[_SINCE]) & SCAN_MASK
        drained = since_scans > backlog[_TICKS] >> _TICK_BITS
        wait_ticks = 0 if drained else backlog[_TICKS] - (since_scans << _TICK_BITS)
        if wait_ticks > (QUEUE_BYTES - size) * backlog[_BYTE_TICKS] or not self._write(frame):
            self.dropped_frames = int(self.dropped_frames) + 1
            return -1
        if not wait_ticks:  # the first bit left as the write ended
            now = int(self._scans())
        backlog[_SINCE] = now
        backlog[_TICKS] = wait_ticks + size * backlog[_BYTE_TICKS]
        return (now + (wait_ticks >> _TICK_BITS)) & SCAN_MASK

    def reply(self, frame: "bytearray | memoryview") -> None:
        """Send any other frame, with the IDCODE and the time of the last data frame."""
        frame[_IDCODE_AT:BODY_AT] = self._head
        self.send(frame)
