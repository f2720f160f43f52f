"""The virtual board's serial lines, and its port to the receiver."""

from pmu.hal import Board, gps_port
from pmu.spec import BYTE_BITS, SCAN_HZ

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def misread(data: bytes, sent_baud: int, baud: int) -> bytes:
    """What a UART makes of bytes sent at another rate. It drops breaks, as the Pico's driver does."""
    levels = [(byte << 1 | 0x200) >> bit & 1 for byte in data for bit in range(BYTE_BITS)]
    step, heard = sent_baud / baud, []
    start = 0
    while start < len(levels):
        if levels[start] or (start and not levels[start - 1]):  # no falling edge
            start += 1
            continue
        samples = [int(start + (bit + 0.5) * step) for bit in range(BYTE_BITS)]
        word = sum((levels[at] if at < len(levels) else 1) << bit for bit, at in enumerate(samples))
        if word and not word & 1:
            heard.append(word >> 1 & 0xFF)
        start = samples[0 if word & 1 else -1] + 1
    return bytes(heard)


class Line:
    """Bytes that are sent at `sent_baud` and are read at `baud`, into a buffer that overflows."""

    def __init__(self, baud: int, buffer_bytes: int = 512) -> None:
        self.baud = self.sent_baud = baud
        self._buffer_bytes = buffer_bytes
        self.bursts: list[tuple[float, bytes]] = []
        self._idle_scan = 0.0
        self._received = b""

    def queue(self, scan: float, data: bytes) -> None:
        scan = max(scan, self._idle_scan)
        self.bursts.append((scan, data))
        self._idle_scan = scan + len(data) * BYTE_BITS * SCAN_HZ / self.sent_baud

    def receive(self, now: int) -> None:
        while self.bursts and self.bursts[0][0] < now:
            scan, data = self.bursts.pop(0)
            byte_scans = BYTE_BITS * SCAN_HZ / self.sent_baud
            count = int((now - scan) / byte_scans)
            heard = data[:count]
            if self.baud != self.sent_baud:
                heard = misread(heard, self.sent_baud, self.baud)
            self._received = (self._received + heard)[: self._buffer_bytes]
            if count < len(data):
                self.bursts.insert(0, (scan + count * byte_scans, data[count:]))
                break

    def read(self, now: int, into: bytearray) -> int:
        self.receive(now)
        count = min(len(into), len(self._received))
        if count:
            into[:count] = self._received[:count]
            self._received = self._received[count:]
        return count


class GpsBoard(Board):
    """A board with both wires of the receiver's UART, and its PPS pin. A subclass moves `now`, in scans."""

    def __init__(self, settings: "dict[str, Any]") -> None:
        self.now = 0
        self._line = Line(*gps_port(settings["gps_baud"]))
        self._gps_idle_scan = 0.0
        self._commands: list[tuple[int, int, str]] = []
        self._active_level = int(settings["pps_edge"] == "rising")
        self._level: int | None = None
        self._changes: list[tuple[float, int]] = []

    def begin_gps_slice(self, events: "dict[str, Any]") -> None:
        self._line.sent_baud = events["baud"]
        for scan, data in events["bursts"]:
            self._line.queue(scan, bytes.fromhex(data))
        if self._level is None:
            self._level = events["idle"]
        self._changes += events["levels"]

    def end_gps_slice(self) -> "list[tuple[int, int, str]]":
        sent, self._commands = self._commands, []
        return sent

    def read_gps(self, into: bytearray) -> int:
        return self._line.read(self.now, into)

    def write_gps(self, message: bytes) -> bool:
        if self.now < self._gps_idle_scan:
            return False
        self._gps_idle_scan = self.now + len(message) * BYTE_BITS * SCAN_HZ / self._line.baud
        self._commands.append((self.now, self._line.baud, message.hex()))
        return True

    def set_gps_baud(self, baud: int) -> None:
        self._line.receive(self.now)
        self._line.baud = baud

    def pps_level(self) -> bool:
        while self._changes and self._changes[0][0] < self.now:
            self._level = self._changes.pop(0)[1]
        return self._level == self._active_level
