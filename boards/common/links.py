"""What the boards' serial links share. No method of a link ever blocks."""

from micropython import const

from pmu.hal import Board
from pmu.spec import QUEUE_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Bytes = bytes | bytearray | memoryview

GPS_MESSAGE_BYTES = const(64)


class SerialBoard(Board):
    """A driver whose `start` opens the receiver's port and the link."""

    _gps: "Any" = None
    _link: "Any" = None

    def read_gps(self, into: bytearray) -> int:
        return read_waiting(self._gps.uart, into)

    def write_gps(self, message: bytes) -> bool:
        return self._gps.write(message)

    def set_gps_baud(self, baud: int) -> None:
        self._gps.set_baud(baud)

    def read_link(self, into: bytearray) -> int:
        return self._link.read(into)

    def write_link(self, frame: "Bytes") -> bool:
        return self._link.write(frame)

    def close_ports(self) -> None:
        # On MicroPython 1.24 an open UART outlives a soft reset, and goes on writing to its freed buffer.
        if self._gps:
            self._gps.uart.deinit()
        if self._link:
            self._link.close()
        self._gps = self._link = None


def read_waiting(uart: "Any", into: bytearray) -> int:
    # Asked for more than it has, a UART waits a millisecond or more for the rest.
    waiting = uart.any()
    return (uart.readinto(into, min(waiting, len(into))) or 0) if waiting else 0


def put_whole(queue: "Any", frame: "Bytes") -> bool:
    """`queue` is a `micropython.RingIO`, which left to itself would take as much of the frame as fits.

    It never uses one byte of its buffer, so that must have QUEUE_BYTES + 1.
    """
    return queue.any() + len(frame) <= QUEUE_BYTES and queue.write(frame) > 0
