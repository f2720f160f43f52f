"""The virtual board: the host hands it conversions, edges and bytes, a slice of time at once.

It runs on MicroPython's WebAssembly build. Time is the scan count, and computing takes none of it.
"""

import json

from lines import GpsBoard, Line

from pmu.decimator import zeros
from pmu.hal import scans_between
from pmu.spec import LATCH_EDGES, RING_SCANS, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

FEED_SCANS = 32768
_LAP_SCANS = RING_SCANS // 2


class Starved(Exception):
    """The slice is used up. All that a pass does before `wait` may be repeated, so it is taken again."""


class Driver(GpsBoard):
    name = "virtual"
    skew_s = (0.0, 1 / (3 * SCAN_HZ), 2 / (3 * SCAN_HZ))  # one converter in rotation, as on the Pico
    first_scan = 0

    def __init__(self, settings: "dict[str, Any]") -> None:
        super().__init__(settings)
        self.ring = memoryview(zeros("H", 3 * RING_SCANS))
        self.feed = memoryview(zeros("H", 3 * FEED_SCANS))  # the host writes each slice here
        self._feed_start = self._feed_end = self._stalled_until = 0
        self._edges: list[float] = []
        self._latched: list[float] = []
        self._stalls: list[list[int]] = []
        self._overflows: list[int] = []
        self._from_host, self._to_host = Line(settings["baud"]), Line(settings["baud"])
        self._blocked = False
        self._state = -1

    def begin_slice(self, text: str) -> None:
        events = json.loads(text)
        self._feed_start = self._feed_end
        self._feed_end += events["scans"]
        self._edges += events["edges"]
        self._stalls += events["stalls"]
        self._overflows += events["overflows"]
        self._blocked = events["blocked"]
        self.begin_gps_slice(events["gps"])
        for scan, data in events["link"]:
            self._from_host.queue(scan, bytes.fromhex(data))

    def end_slice(self) -> str:
        sent = [(scan, frame.hex()) for scan, frame in self._to_host.bursts]
        self._to_host.bursts.clear()
        return json.dumps({"sent": sent, "led": self._state, "gps": self.end_gps_slice()})

    def start(self, drain: "Callable[[int], int]") -> None:
        self._drain = drain

    def stop(self) -> None:
        pass

    def scans(self) -> int:
        return (self.first_scan + self.now) & SCAN_MASK

    def wait(self, scan: int) -> int:
        target = self.now + scans_between(scan, self.scans())
        while self._stalls and self._stalls[0][0] <= target:
            self._stalled_until = self._stalls.pop(0)[1]
        target = max(target, self._stalled_until)
        while self.now < min(target, self._feed_end):
            slot = self.scans() % RING_SCANS
            count = min(target, self._feed_end, self.now + _LAP_SCANS - slot % _LAP_SCANS) - self.now
            source = 3 * (self.now - self._feed_start)
            self.ring[3 * slot : 3 * (slot + count)] = self.feed[source : source + 3 * count]
            self.now += count
            if self.now < target:
                self._drain(self.scans())  # the interrupt, which no stall holds up
        while self._overflows and self._overflows[0] <= self.now:
            self._overflows.pop(0)
            self.restarts += 1
        if target > self.now:
            raise Starved
        return self.scans()

    def slept_us(self) -> int:
        return self.now * 1_000_000 // SCAN_HZ & SCAN_MASK

    def pps(self) -> "tuple[int, float] | None":
        while self._edges and self._edges[0] < self.now:
            edge = self._edges.pop(0)
            if len(self._latched) < LATCH_EDGES:
                self._latched.append(edge)
        if not self._latched:
            return None
        whole, fraction = divmod(self._latched.pop(0), 1)
        return (self.first_scan + int(whole)) & SCAN_MASK, fraction

    def read_link(self, into: bytearray) -> int:
        return self._from_host.read(self.now, into)

    def write_link(self, frame: "bytes | bytearray | memoryview") -> bool:
        if not self._blocked:
            self._to_host.queue(self.now, bytes(frame))
        return not self._blocked

    def show(self, state: int) -> None:
        self._state = state
