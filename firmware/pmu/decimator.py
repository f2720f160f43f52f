"""From 12-bit conversions at 64 kS/s to a history of 16-bit samples at 1 kS/s: a third-order CIC.

The board's interrupt calls `drain`, so the history grows whatever Python is busy with. The main loop follows
behind with `advance`. A sample is named by the scan count at which its block ended, a multiple of
BLOCK_SCANS, and that name gives its place in the history.
"""

from array import array

import micropython
from micropython import const

from pmu.kernels import decimate
from pmu.spec import (
    BLOCK_BITS,
    BLOCK_SCANS,
    CIC_BIAS,
    CIC_BLOCKS,
    CIC_CHANNEL_WORDS,
    CIC_FIRST_CHANNEL,
    CIC_HISTORY_AT,
    CIC_INPUTS,
    CIC_MARKS,
    CIC_RING_AT,
    CLIP_MARGIN_COUNTS,
    CORRECTION_BITS,
    FILL_BLOCKS,
    INPUTS,
    RING_SCANS,
    SAMPLE_SHIFT,
    SAMPLES_A_LEVEL,
    SCAN_MASK,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from micropython import ptr8, ptr16, ptr32

# The plan goes on, after the kernel's words.
_DONE = const(CIC_FIRST_CHANNEL + INPUTS * CIC_CHANNEL_WORDS)  # the last sample that has been made
_RING_LENGTH = const(_DONE + 1)
_HISTORY_MASK = const(_DONE + 2)
_BUSY = const(_DONE + 3)  # the main loop is at work here, and the interrupt must keep out
_LOST = const(_DONE + 4)
_NEWEST = const(_DONE + 5)
_VALID = const(_DONE + 6)  # how many samples up to that one are sound
_KEEP = const(_DONE + 7)  # and how many can be

_BLOCK_CODES = const(INPUTS * BLOCK_SCANS)
_STALL_SAMPLES = const(40)  # how far the main loop may fall behind the interrupt
_LEAD_SAMPLES = const(_STALL_SAMPLES + RING_SCANS // BLOCK_SCANS)  # written over while it catches up
_LEAST_SAMPLES = const(256)  # room for the bank's window too, however late its slice comes


def zeros(typecode: str, length: int) -> "array[int]":
    return array(typecode, bytearray(length * (4 if typecode in "iI" else 2)))


class Decimator:
    """It reads the first `inputs` channels; the others' samples stay 0."""

    def __init__(
        self, ring: "memoryview", correction: "tuple[bytes, int, int]", inputs: int, window_samples: int
    ) -> None:
        offsets, span_counts, zero_level = correction  # from pmu.converter
        self.full_scale = SAMPLES_A_LEVEL * span_counts  # the sample value of a rail
        size = _LEAST_SAMPLES
        while size <= window_samples + _LEAD_SAMPLES:
            size *= 2
        self.history = zeros("h", INPUTS * size)  # interleaved
        self._offsets = array("b", offsets)
        for entry in range(CLIP_MARGIN_COUNTS >> CORRECTION_BITS):  # a negative offset marks clipping
            self._offsets[entry] = self._offsets[-1 - entry] = -1
        self._plan = plan = zeros("i", _KEEP + 1)
        plan[CIC_INPUTS] = inputs
        plan[_HISTORY_MASK] = size - 1
        plan[_KEEP] = size - _LEAD_SAMPLES
        for own in range(CIC_FIRST_CHANNEL, _DONE, CIC_CHANNEL_WORDS):  # take off 0 V, and round
            plan[own + CIC_BIAS] = (1 << SAMPLE_SHIFT - 1) - zero_level * BLOCK_SCANS**3
        self.restart(ring, 0)

    def restart(self, ring: "memoryview", scan: int) -> None:
        """Forget the history, and go on from `scan` in `ring`."""
        plan = self._plan
        plan[_BUSY] = 1
        self.ring = ring
        self.newest = plan[_NEWEST] = plan[_DONE] = scan & -BLOCK_SCANS
        plan[_VALID] = -FILL_BLOCKS
        plan[_RING_LENGTH] = len(ring)
        plan[CIC_RING_AT] = self.newest % (len(ring) // INPUTS) * INPUTS
        plan[_LOST] = plan[_BUSY] = 0

    @micropython.viper
    def drain(self, now: int) -> int:
        """Decimate the complete blocks up to `now`. Returns 1 if some have been written over."""
        plan = ptr32(self._plan)
        if plan[_BUSY]:
            return 0
        plan[_BUSY] = 1
        while True:
            waiting = (now - plan[_DONE]) & SCAN_MASK
            if waiting < BLOCK_SCANS or waiting > SCAN_MASK >> 1:  # the second: an interrupt got further
                break
            if waiting > RING_SCANS - BLOCK_SCANS:  # the converter is about to reach the oldest, or has
                plan[_LOST] = 1
                break
            slot = ((plan[_DONE] >> BLOCK_BITS) + 1) & plan[_HISTORY_MASK]
            blocks = waiting >> BLOCK_BITS
            ring_at = plan[CIC_RING_AT] + _BLOCK_CODES * blocks
            while slot + blocks - 1 > plan[_HISTORY_MASK] or ring_at > plan[_RING_LENGTH]:
                blocks -= 1
                ring_at -= _BLOCK_CODES
            plan[CIC_BLOCKS] = blocks
            plan[CIC_HISTORY_AT] = INPUTS * slot
            decimate(self.ring, self._offsets, self.history, plan)
            plan[CIC_RING_AT] = ring_at if ring_at < plan[_RING_LENGTH] else 0
            plan[_DONE] = (plan[_DONE] + BLOCK_SCANS * blocks) & SCAN_MASK
        plan[_BUSY] = 0
        return plan[_LOST]

    @micropython.viper
    def advance(self, until: int, now: int) -> int:
        """Make `until` the newest sample that the filters see.

        Returns a bit for each channel that has clipped, or -1 if samples have been lost.
        """
        if self.drain(now) or (now - until) & SCAN_MASK > _STALL_SAMPLES * BLOCK_SCANS:
            return -1
        plan = ptr32(self._plan)
        valid = plan[_VALID] + (((until - plan[_NEWEST]) & SCAN_MASK) >> BLOCK_BITS)
        plan[_VALID] = valid if valid < plan[_KEEP] else plan[_KEEP]
        plan[_NEWEST] = until
        self.newest = until
        clipped = 0
        for channel in range(INPUTS):
            marks = CIC_FIRST_CHANNEL + CIC_CHANNEL_WORDS * channel + CIC_MARKS
            if plan[marks] < 0:
                plan[marks] = 0
                clipped |= 1 << channel
        return clipped

    @micropython.viper
    def window(self, centre: int, half_samples: int) -> int:
        """The index in `history` of the sample `centre`, or -1 if part of its window is not there."""
        plan = ptr32(self._plan)
        age = ((plan[_NEWEST] - centre) & SCAN_MASK) >> BLOCK_BITS  # a future sample looks very old
        lead = ((plan[_DONE] - plan[_NEWEST]) & SCAN_MASK) >> BLOCK_BITS  # large if Python has just stalled
        if age < half_samples or age + half_samples >= plan[_VALID] or lead > _LEAD_SAMPLES:
            return -1
        return INPUTS * (centre >> BLOCK_BITS & plan[_HISTORY_MASK])

    @micropython.viper
    def copy_latest(self, samples: int, into: ptr8, at: int) -> int:
        """Up to so many of the newest, as many as are sound, little-endian. Returns where they end."""
        plan = ptr32(self._plan)
        history = ptr16(self.history)
        end = (plan[_NEWEST] >> BLOCK_BITS) + 1
        for sample in range(end - (samples if samples < plan[_VALID] else plan[_VALID]), end):
            first = INPUTS * (sample & plan[_HISTORY_MASK])
            for index in range(first, first + INPUTS):
                into[at] = history[index] & 0xFF
                into[at + 1] = (history[index] >> 8) & 0xFF
                at += 2
        return at
