"""Judges what left the emulated board, from its bytes and their times."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpmu._bench.limits import latency_limit_s
from kpmu._bench.workload import REPLY_WITHIN_S, SELF_TEST_FROM_S, SELF_TEST_TO_S, Traffic
from kpmu._c37 import Columns, Frame, Kind, decode_all
from kpmu._device import service
from kpmu._sim import Run
from kpmu._sim.scenario import DEFAULT_START_UNIX_S

_TEST_DATA = 0b100  # STAT's top three bits: test data, and still synchronised
_USB_BYTES_S = 19 * 64 * 1000  # full speed: 19 bulk packets in each millisecond
_UART_BITS_A_BYTE = 10


@dataclass(frozen=True)
class Stream:
    load: float  # the share of time that the processor is awake
    frames: int
    bad_frames: int  # missing, damaged or flagged
    worst_latency_s: float
    mean_latency_s: float


@dataclass(frozen=True)
class Disturbance:
    """What the host's traffic did to the frames."""

    requests: int
    replies: int
    tap_messages: int
    lost_tap_messages: int
    test_frames: int
    worst_delay_s: float  # of any frame, against the same frame of a run with no traffic
    longest_reply_s: float  # on the wire
    late_frames: int  # over the latency limit by more than a reply that was on the wire as they fell due

    def failures(self, traffic: Traffic) -> list[str]:
        checks = (
            (self.replies != self.requests, f"{self.requests} requests had {self.replies} replies"),
            (traffic.tap and not self.tap_messages, "the tap sent nothing"),
            (self.lost_tap_messages, f"{self.lost_tap_messages} of the tap's messages are missing"),
            (traffic.self_test and not self.test_frames, "the self-test did not start"),
            (
                0 < self.longest_reply_s < self.worst_delay_s,
                "a frame is delayed by more than a reply's time on the wire",
            ),
        )
        return [failure for failed, failure in checks if failed]


def _instants(run: Run, frames: int) -> tuple[Columns, NDArray[np.float64], NDArray[np.float64]]:
    """With the timestamps and the latencies of the first `frames` frames."""
    columns = decode_all(run.wire)
    sent_s = [at_s for at_s, frame in zip(run.sent_s, run.frames, strict=True) if frame[1] >> 4 == Kind.DATA]
    stamps_s = columns.seconds_since(DEFAULT_START_UNIX_S)
    return columns, stamps_s[:frames], (sent_s - stamps_s)[:frames]


def _under_test(columns: Columns, stamps_s: NDArray[np.float64]) -> NDArray[np.bool_]:
    # A frame leaves some time after its stamp, so the first one under test is stamped before the request.
    meanwhile = (stamps_s > SELF_TEST_FROM_S - REPLY_WITHIN_S) & (stamps_s < SELF_TEST_TO_S)
    return (columns.stat[: len(stamps_s)] >> 13 == _TEST_DATA) & meanwhile


def judge(run: Run, frames: int, load: float, self_test: bool = False) -> Stream:
    """Of the first `frames` frames. Those of a `self_test` are rightly flagged as test data."""
    columns, stamps_s, latency_s = _instants(run, frames)
    lost = max(columns.counts.missing, frames - len(columns)) + columns.counts.bad
    excused = self_test & _under_test(columns, stamps_s)
    bad = lost + int(np.sum(~columns.good[:frames] & ~excused))
    if not len(latency_s):
        return Stream(load, frames, bad, np.inf, np.inf)
    return Stream(load, frames, bad, float(latency_s.max()), float(latency_s.mean()))


def disturbance(run: Run, quiet: Run, frames: int, requests: int, settings: Mapping[str, Any]) -> Disturbance:
    columns, stamps_s, latency_s = _instants(run, frames)
    _, quiet_stamps_s, quiet_latency_s = _instants(quiet, frames)
    _, here, there = np.intersect1d(stamps_s, quiet_stamps_s, return_indices=True)
    byte_s = 1 / _USB_BYTES_S if settings["link"] == "usb" else _UART_BITS_A_BYTE / settings["baud"]
    replies = [
        (at_s, Frame.parse(frame))
        for at_s, frame in zip(run.sent_s, run.frames, strict=True)
        if at_s >= 0 and frame[1] >> 4 != Kind.DATA
    ]
    limit_s, excused_s = latency_limit_s(settings), np.zeros(len(stamps_s))
    for at_s, reply in replies:
        wire_s = len(reply.raw) * byte_s
        behind = (at_s < stamps_s + limit_s) & (stamps_s < at_s + wire_s)
        excused_s[behind] = np.maximum(excused_s[behind], wire_s)
    sequence = [tap.sequence for _, reply in replies if (tap := service.parse_tap(reply))]
    return Disturbance(
        requests=requests,
        replies=len(replies) - len(sequence),
        tap_messages=len(sequence),
        lost_tap_messages=int(np.sum((np.diff(sequence) - 1) % 256)),
        test_frames=int(_under_test(columns, stamps_s).sum()),
        worst_delay_s=float(np.max(latency_s[here] - quiet_latency_s[there], initial=0)),
        longest_reply_s=max((len(reply.raw) * byte_s for _, reply in replies), default=0),
        late_frames=int(np.sum(latency_s - excused_s >= limit_s)),
    )
