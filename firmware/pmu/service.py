"""Obeys the host's commands, and kpmu's own requests among them: docs/messages.md.

It is one job, written as a generator: each `yield` ends a slice. Nothing is sent unasked, and the tap and the
self-test end by themselves unless renewed.
"""

import gc

from micropython import const
from ulab import numpy as np

from pmu import selftest
from pmu.commands import CommandReader
from pmu.gauge import Gauge
from pmu.hal import Board, scans_between
from pmu.link import Link
from pmu.messages import json_message, message
from pmu.spec import (
    ABSENT,
    CLIPPING,
    EXTENDED,
    FAULT,
    INPUTS,
    LOCKED,
    NO_GPS,
    OFF,
    ON,
    PROBLEMS,
    SCAN_HZ,
    SCAN_MASK,
    SEND_CFG2,
    SERVICE_PREFIX,
    TEST_CYCLE_SCANS,
    VERSION,
)
from pmu.tap import Tap

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from pmu.decimator import Decimator
    from pmu.meter import Meter
    from pmu.scheduler import Scheduler
    from pmu.timebase import Timebase

    Slices = Iterator[int]

_ROUND_SCANS = const(70 * SCAN_HZ // 1000)
_READ_BYTES = const(12)  # in a slice: USB gives them one at a time
_MOST_READS = const(32)  # in a round, so that a flood cannot keep a lease from ending
_MOST_PASSES = const(8)  # to wait for a long slice: a board with no time to spare must still answer


class Service:
    def __init__(
        self,
        settings: "dict[str, Any]",
        fault: str,
        replies: "dict[int | bytes, bytearray]",
        board: Board,
        link: Link,
        decimator: "Decimator",
        meter: "Meter | None",
        timebase: "Timebase",
        scheduler: "Scheduler",
    ) -> None:
        self._reader = CommandReader(settings["idcode"])
        self._test_codes = INPUTS * TEST_CYCLE_SCANS[settings["nominal_hz"]]
        self._fault, self._replies = fault, replies
        self._board, self._link, self._decimator, self._meter = board, link, decimator, meter
        self._timebase, self._scheduler = timebase, scheduler
        self.tap = Tap(link, decimator, meter, timebase)
        self.gauge = Gauge(board, timebase.delay_scans)
        self.test_until: int | None = None  # the scan at which the self-test ends, while it is on
        self.clipped = 0  # a bit a channel, since the last status
        self._slices = self._serve()

    def poll(self, _: int) -> int:
        return next(self._slices)

    def _serve(self) -> "Slices":
        board, meter, heard = self._board, self._meter, bytearray(_READ_BYTES)
        while True:
            for _ in range(_MOST_READS):
                count = board.read_link(heard)
                if not count:
                    break
                yield 0
                for command, extension in self._reader.feed(bytes(heard[:count])):
                    try:
                        yield 0
                        yield from self._obey(command, extension)
                    except MemoryError:  # the host will ask again; the measurements must go on
                        pass
            self._expire(self._decimator.newest)
            self.gauge.tally()
            yield from self._spare_time()  # a Pico W's LED is on its radio, which has to wake
            if not meter or meter.problems & (ABSENT | CLIPPING):
                board.show(FAULT)
            else:
                board.show(LOCKED if self._timebase.synchronised else NO_GPS)
            yield 0 if count else _ROUND_SCANS

    def _spare_time(self) -> "Slices":
        """Wait until the next slice may be a long one."""
        for _ in range(_MOST_PASSES):
            if self._scheduler.has_long_slice():
                return
            yield 1

    def announce(self) -> None:
        if self._link.streaming:
            self._link.reply(self._replies[SEND_CFG2])

    def _obey(self, command: int, extension: bytes) -> "Slices":
        reply = self._replies.get(command)
        if command in (OFF, ON):
            self._link.streaming = command == ON
        elif command == EXTENDED and extension.startswith(SERVICE_PREFIX):
            kind, argument = extension[3:4], extension[4:5]
            until = (self._board.scans() + sum(argument) * SCAN_HZ) & SCAN_MASK
            if kind in (b"C", b"R"):
                reply = self._replies[kind]
            elif kind == b"S":
                reply = yield from json_message(kind, self.status())
            elif kind == b"B":
                yield from self._spare_time()
                self._scheduler.collect()
                yield 1
                yield from self._spare_time()
                free_bytes = gc.mem_free()  # type: ignore[attr-defined]  # as slow as a collection
                yield 0
                reply = yield from json_message(kind, self.gauge.report(free_bytes))
                if sum(argument):
                    self.gauge.reset()
            elif kind == b"T" and argument:
                if kind not in self._replies:
                    self.tap.until = until
                elif argument[0]:
                    reply = self._replies[kind]
            elif kind == b"X" and argument:
                if self.test_until is not None:
                    self.test_until = until
                elif argument[0]:
                    reply = yield from self._start_test(until)
        if reply:
            yield from self._spare_time()  # so a short reply has left the wire before the next frame
            self._link.reply(reply)
            yield 0

    def _start_test(self, until: int) -> "Any":
        yield from self._spare_time()  # an allocation this large may bring on a collection
        try:
            codes = memoryview(np.zeros(self._test_codes, dtype=np.uint16))  # an array would take 10 ms
        except MemoryError:
            return message(b"M", bytes(4))
        self._scheduler.reserve(2 * len(codes))
        yield from selftest.fill(codes, self._board.skew_s)
        self.test_until = until  # first, so that test data can never go out unflagged
        self._decimator.restart(codes, self._board.scans())

    def _expire(self, now: int) -> None:
        if self.tap.until is not None and scans_between(now, self.tap.until) >= 0:
            self.tap.until = None
        if self.test_until is not None and scans_between(now, self.test_until) >= 0:
            self._decimator.restart(self._board.ring, self._board.scans())
            self._scheduler.reserve(-2 * self._test_codes)
            self.test_until = None

    def status(self) -> "dict[str, Any]":
        timebase, meter = self._timebase, self._meter
        report = {
            "firmware": VERSION,
            "board": self._board.name,
            "fault": self._fault,
            "streaming": self._link.streaming,
            "synchronised": timebase.synchronised,
            "time_error_s": timebase.error_s,
            "overruns": self.gauge.overruns,
            "dropped_frames": self._link.dropped_frames,
            "clipped": [bool(self.clipped >> channel & 1) for channel in range(INPUTS)],
            "full_scale_sample": self._decimator.full_scale,
        }
        report.update(timebase.gps.status())
        self.clipped = 0
        if meter:
            report["problems"] = [name for bit, name in enumerate(PROBLEMS) if meter.problems >> bit & 1]
            report["phasors_v"] = meter.readout.phasors_v()
            report["frequency_hz"] = meter.readout.frequency_hz()
            report["bank"] = [meter.bank.centre, meter.bank.frequency_hz, meter.bank.positive_phase_rad()]
        return report
