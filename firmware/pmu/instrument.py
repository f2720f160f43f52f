"""The PMU: `Instrument.passes` follows a sample from the ring to the wire."""

from micropython import const

from pmu.decimator import Decimator
from pmu.frames import Encoder, stamp
from pmu.hal import Board, scans_between
from pmu.link import Link
from pmu.meter import Meter
from pmu.scheduler import Scheduler
from pmu.service import Service
from pmu.spec import (
    ABSENT,
    BLOCK_BITS,
    BLOCK_SCANS,
    LOW_VOLTAGE,
    PASS_SAMPLES,
    SCAN_HZ,
    SCAN_MASK,
    STAT_DO_NOT_USE,
    STAT_PMU_ERROR,
    STAT_TEST_OR_ABSENT,
    TIME_BASE,
)
from pmu.timebase import Timebase

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_SLACK_SCANS = const(6 * SCAN_HZ // 1000)  # of class M's latency, which has over 12 ms to spare at any rate


class Instrument:
    """With a `fault` there is no meter, and it streams absent data."""

    def __init__(
        self,
        settings: "dict[str, Any]",
        fault: str,
        replies: "dict[int | bytes, bytearray]",
        board: Board,
        decimator: Decimator,
        meter: "Meter | None",
        encoder: Encoder,
        step_hz: int,
        half_samples: int,
    ) -> None:
        self.board, self.decimator, self.meter, self.encoder = board, decimator, meter, encoder
        self.fault = fault
        self.timebase = timebase = Timebase(settings, board, step_hz)
        self.link = link = Link(settings, board, encoder.frame)
        self.scheduler = scheduler = Scheduler(board.scans)
        self.service = Service(settings, fault, replies, board, link, decimator, meter, timebase, scheduler)
        self.gauge = self.service.gauge
        for job in [timebase.poll, self.service.poll] + ([meter.retune] if meter else []):
            scheduler.add(job)
        self._frame_scans = SCAN_HZ // settings["rate_fps"]
        self._half_scans = half_samples * BLOCK_SCANS
        self._slack_scans = _SLACK_SCANS if settings["class"] == "M" else 0
        self._steps_per_frame = step_hz // settings["rate_fps"]
        self._step_counts = TIME_BASE // step_hz
        assert not step_hz % settings["rate_fps"] and not TIME_BASE % step_hz
        self._restarts = 0

    def start(self) -> None:
        self.board.start(self.decimator.drain)
        self.timebase.gps.start(self.board.scans())
        self.scheduler.size_budget()
        self._start_afresh(False)  # all that took a while
        self.gauge.reset()
        stamp(self.encoder.frame, 0, self.timebase.quality << 24, 0)
        self.service.announce()

    def passes(self) -> "Iterator[None]":
        """Each sleeps until an instant's window is complete, sends its frame, and does what could wait."""
        # Looking a method up takes as long as a short one runs.
        board, decimator, timebase, tap = self.board, self.decimator, self.timebase, self.service.tap
        wait, decimate, meter = board.wait, decimator.advance, self.meter
        predict, measure = meter and meter.taylor.predict, meter and meter.measure
        report, next_instant, do_jobs = self._report, timebase.advance, self.scheduler.run
        half_scans, steps_per_frame = self._half_scans, self._steps_per_frame
        deadline_scans = half_scans + self._slack_scans
        while True:
            yield
            newest = decimator.newest
            needed = scans_between(timebase.centre + half_scans, newest) >> BLOCK_BITS
            due = needed <= PASS_SAMPLES
            samples = PASS_SAMPLES if not due else needed if needed > 0 else 0
            newest = (newest + samples * BLOCK_SCANS) & SCAN_MASK
            if due and predict:  # now, so that it adds nothing to the frame's latency
                predict(timebase.centre)
            now = wait(newest)
            marks = decimate(newest, now)
            if marks < 0 or board.restarts != self._restarts:
                self._recover()
                continue
            if marks:
                self.service.clipped |= marks
                if meter:
                    meter.note_clipping(now)
            if due:
                problems = measure(timebase) if measure else ABSENT
                if timebase.tick % steps_per_frame == 0:
                    report(problems)
            # The frame has left: nothing below adds to its latency.
            if tap.until is not None:
                self.scheduler.spend(tap.send(samples, due))
            if due:
                next_instant()
            do_jobs(newest, timebase.centre + deadline_scans)

    def _report(self, problems: int) -> None:
        timebase, frame = self.timebase, self.encoder.frame
        if self.meter and not problems:
            stat = self.meter.trigger if self.service.test_until is None else STAT_TEST_OR_ABSENT
        elif problems == LOW_VOLTAGE:
            stat = STAT_PMU_ERROR
        else:
            stat = STAT_TEST_OR_ABSENT if problems == ABSENT and not self.fault else STAT_DO_NOT_USE
        stat |= timebase.stat
        stamp(frame, timebase.soc, timebase.quality << 24 | timebase.tick * self._step_counts, stat)
        if self.link.streaming:
            self.encoder.fill(problems != ABSENT)
            self.gauge.note_frame(self.link.send(frame), timebase.centre, timebase.offset, stat)

    def _recover(self) -> None:
        """Samples were lost, or the loop was held up for longer than the history allows."""
        centre, restarts = self.timebase.centre, self.board.restarts
        self._start_afresh(restarts != self._restarts)
        self._restarts = restarts
        self.gauge.note_overrun(max(scans_between(self.timebase.centre, centre), 0) // self._frame_scans)

    def _start_afresh(self, restarted: bool) -> None:
        """Go on from the present. The frames say that data is absent until the window is full."""
        self.timebase.recover(restarted)
        now = self.board.scans()
        self.decimator.restart(self.decimator.ring, now)
        self.timebase.skip_to(now - self._half_scans)
