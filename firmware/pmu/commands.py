"""Finds C37.118.2 command frames in whatever arrives on the link."""

import micropython
from micropython import const

from pmu.kernels import crc_ccitt
from pmu.spec import BODY_AT, CRC_BYTES, SYNC_COMMAND

TYPE_CHECKING = False
if TYPE_CHECKING:
    from micropython import ptr8

_EXTENSION_AT = const(BODY_AT + 2)
_SHORTEST_BYTES = const(_EXTENSION_AT + CRC_BYTES)
_LONGEST_BYTES = const(64)


@micropython.viper
def _find(text: ptr8, start: int, length: int, idcode: int) -> int:
    """From `start` on, what first looks like a whole command for this PMU, of either edition; or -1."""
    for at in range(start, length - _SHORTEST_BYTES + 1):
        edition = (text[at] << 8 | text[at + 1]) - SYNC_COMMAND
        size = text[at + 2] << 8 | text[at + 3]
        if edition >> 1 == 0 and text[at + 4] << 8 | text[at + 5] == idcode:  # noqa: SIM102
            if size >= _SHORTEST_BYTES and size <= _LONGEST_BYTES and at + size <= length:
                return at
    return -1


class CommandReader:
    def __init__(self, idcode: int) -> None:
        self._idcode = idcode
        self._pending = b""

    def feed(self, data: bytes) -> "list[tuple[int, bytes]]":
        """Each command for this PMU that `data` completes, with its extension. The rest is dropped."""
        text = self._pending + data
        found = []
        taken = start = 0
        # Every place is tried, so a false start that claims a long frame hides no real one.
        while (start := _find(text, start, len(text), self._idcode)) >= 0:
            frame = text[start : start + text[start + 3]]
            if crc_ccitt(frame, len(frame)):  # over its own checksum too, it is 0
                start += 1
            else:
                found.append((frame[BODY_AT] << 8 | frame[BODY_AT + 1], frame[_EXTENSION_AT:-CRC_BYTES]))
                taken = start = start + len(frame)
        self._pending = text[max(taken, len(text) - _LONGEST_BYTES + 1) :]
        return found
