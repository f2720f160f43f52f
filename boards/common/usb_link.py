"""The link on the board's USB port. It is loaded only when the settings ask for it."""

import select
from time import ticks_diff, ticks_ms  # type: ignore[attr-defined]

import micropython
from links import put_whole
from machine import Timer
from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from links import Bytes

_CTRL_C = const(3)
_SYNC = const(0xAA)
_COMMAND_TYPE = const(4)
_LONGEST_COMMAND = const(1024)
_PACKET_BYTES = const(64)
_FRAME_GAP_MS = const(50)
_STALL_MS = const(250)


class UsbLink:
    """Frames on the REPL's own port.

    A command frame may hold the byte 3, which MicroPython takes for Ctrl-C. So that is turned off, and `read`
    raises KeyboardInterrupt itself for a 3 outside a frame. Should `read` not be called for a second or two,
    a timer turns it on again: mpremote gets in even if the firmware hangs.
    """

    def __init__(self, source: "Any", sink: "Any", queue_bytes: bytearray) -> None:
        self._source, self._sink, self._queue_bytes = source, sink, queue_bytes
        self._readable: Any = select.poll()
        self._readable.register(source, select.POLLIN)
        self._writable: Any = select.poll()
        self._writable.register(sink, select.POLLOUT)
        self._queue = micropython.RingIO(queue_bytes)
        self._byte, self._packet = bytearray(1), bytearray(_PACKET_BYTES)
        self._position = self._size = 0  # within a command frame
        self._heard_ms = self._taken_ms = ticks_ms()  # of the last byte in, and the last frame that fitted
        self._attended = False
        self._guard = Timer(-1, period=1000, callback=self._check_attended)

    def close(self) -> None:
        self._guard.deinit()
        micropython.kbd_intr(_CTRL_C)

    def _check_attended(self, _: object) -> None:
        if not self._attended:
            micropython.kbd_intr(_CTRL_C)
        self._attended = False

    def _follow(self, byte: int) -> None:
        position = self._position
        if position == 1 and byte >> 4 != _COMMAND_TYPE:
            position = 0
        if position == 0:
            if byte == _CTRL_C:
                raise KeyboardInterrupt
            self._position = 1 if byte == _SYNC else 0
            return
        if position in (2, 3):
            self._size = (self._size << 8 | byte) & 0xFFFF
        position += 1
        self._position = position if position < 4 or position < self._size <= _LONGEST_COMMAND else 0

    def read(self, into: bytearray) -> int:
        if not self._attended:
            self._attended = True
            micropython.kbd_intr(-1)
        count = 0
        while count < len(into) and any(self._readable.ipoll(0)):
            self._source.readinto(self._byte)
            self._follow(self._byte[0])
            into[count] = self._byte[0]
            count += 1
        if count:
            self._heard_ms = ticks_ms()
        elif self._position and ticks_diff(ticks_ms(), self._heard_ms) > _FRAME_GAP_MS:
            self._position = 0
        return count

    def take_room(self) -> bool:
        """Whether the caller may now write one packet without waiting, provided that polling agrees."""
        return True

    def pump(self) -> int:
        """Send what there is room for, and return how many bytes are left."""
        queue = self._queue
        while (left := queue.any()) and self.take_room() and any(self._writable.ipoll(0)):  # the slowest last
            self._sink.write(self._packet, queue.readinto(self._packet))
        return left

    def write(self, frame: "Bytes") -> bool:
        taken = put_whole(self._queue, frame)
        self.pump()
        if taken:
            self._taken_ms = ticks_ms()
        elif not 0 <= ticks_diff(ticks_ms(), self._taken_ms) < _STALL_MS:
            # Nobody is reading, and the next reader wants no old frames.
            self._queue = micropython.RingIO(self._queue_bytes)
        return taken
