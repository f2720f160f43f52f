"""The PPS latch of the RP2040 and RP2350.

A PIO program waits for the edge and starts a DMA chain, which copies a PWM counter and the microsecond timer,
and then interrupts. The counter wraps every 16 scans: it gives the fine position, and the timer says which
turn of the counter it was.
"""

from array import array
from collections import deque
from time import ticks_diff  # type: ignore[attr-defined]

import pins
from machine import Pin, freq, mem32
from micropython import const
from rp2 import DMA, StateMachine, asm_pio
from rp2_scanner import (
    BEAT_SCANS,
    BEAT_US,
    LAP,
    LAP_SCANS,
    LAP_US,
    ORIGIN_US,
    TICKS_MASK,
    TIMERAWL,
    Scanner,
    configure,
    release,
)
from uctypes import addressof

from pmu.spec import INPUTS, LATCH_EDGES, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_CH7_CSR = const(0x8C)
_CH7_DIV = const(0x90)
CH7_CTR = const(0x94)
_CH7_TOP = const(0x9C)
_PIO0_RXF0 = const(0x50200020)
_DREQ_PIO0_RX0 = const(4)

_TURN_SCANS = const(16)
_DIV_INT_SHIFT = const(4)
# A lap's last conversion starts a third of a scan before the next lap, and reaches the DMA 2 us later.
# From there, and from the PPS pin, the copy of the counter is the same two DMA transfers away.
_LAP_END_SCANS = 2e-6 * SCAN_HZ - 1 / INPUTS


def _awaiting(level: int) -> "Any":
    # It takes a token for each edge: the latch holds still until it has been read, and noise on the pin
    # cannot bury the processor in interrupts.
    # fmt: off
    @asm_pio()
    def program() -> None:
        pull()                   # type: ignore[name-defined]  # noqa: F821
        wait(1 - level, pin, 0)  # type: ignore[name-defined]  # noqa: F821
        wait(level, pin, 0)      # type: ignore[name-defined]  # noqa: F821
        push()                   # type: ignore[name-defined]  # noqa: F821
    # fmt: on
    return program


class PpsLatch:
    def __init__(self, chip: "Any", rising: bool) -> None:
        self._chip = chip
        self._active = int(rising)
        pull = (Pin.PULL_DOWN if chip.PPS_PULL_DOWN else None) if rising else Pin.PULL_UP
        self._pin = Pin(pins.PPS, Pin.IN, pull)
        self._discarded = array("H", [0, 0])
        self._latch = array("H", [0] * 4)  # halves of the counter and the timer: whole words would allocate
        # Each edge's counter, then its time. A deque takes small integers without allocating.
        self.edges: deque[int] = deque((), 2 * LATCH_EDGES)
        self._channels: list[DMA] = []

    def start(self) -> None:
        chip = self._chip
        self._turn_cycles, rest = divmod(freq(), SCAN_HZ // _TURN_SCANS)
        if rest or self._turn_cycles > 0x10000:
            raise ValueError(
                "the CPU clock must be a multiple of 4 kHz, up to 262 MHz; leave it at its default"
            )
        mem32[chip.PWM_BASE + _CH7_DIV] = 1 << _DIV_INT_SHIFT
        mem32[chip.PWM_BASE + _CH7_TOP] = self._turn_cycles - 1
        mem32[chip.PWM_BASE + CH7_CTR] = 0
        mem32[chip.PWM_BASE + _CH7_CSR] = 1
        self._paused = False
        self._machine = StateMachine(0, _awaiting(self._active), in_base=self._pin)
        for _ in range(3):
            self._channels.append(DMA())
        edge, fine, coarse = self._channels
        configure(edge, _PIO0_RXF0, self._discarded, fine, treq_sel=_DREQ_PIO0_RX0)
        configure(fine, chip.PWM_BASE + CH7_CTR, self._latch, coarse)
        configure(coarse, chip.TIMER_BASE + TIMERAWL, addressof(self._latch) + 4, edge, irq_quiet=0)
        coarse.irq(self._on_edge, hard=True)
        edge.active(1)
        self._machine.put(0)
        self._machine.active(1)

    def stop(self) -> None:
        if self._channels:
            self._channels[-1].irq(None)
            self._machine.active(0)
        release(self._channels)
        mem32[self._chip.PWM_BASE + _CH7_CSR] = 0

    def level(self) -> bool:
        return self._pin.value() == self._active

    def _on_edge(self, _: object) -> None:
        self.edges.append(self._latch[0])
        self.edges.append((self._latch[3] & TICKS_MASK >> 16) << 16 | self._latch[2])
        if len(self.edges) + 2 > 2 * LATCH_EDGES:
            self._paused = True
        else:
            self._machine.put(0)

    def take(self, scanner: Scanner) -> "tuple[int, float] | None":
        """The oldest edge. It waits for the end of the first lap, which fixes the grid."""
        lap_counter = scanner.lap_counter[0]
        if lap_counter < 0:
            return None
        counter, edge_us, turn = self.edges.popleft(), self.edges.popleft(), self._turn_cycles
        fine = (counter - lap_counter) % turn * _TURN_SCANS / turn + _LAP_END_SCANS + _TURN_SCANS
        lap = scanner.state[LAP]
        lap_us = (scanner.state[ORIGIN_US] + lap * LAP_US) & TICKS_MASK
        coarse = ticks_diff(edge_us, lap_us) * BEAT_SCANS // BEAT_US
        whole = int(fine)
        scan = coarse + (whole - coarse + _TURN_SCANS // 2) % _TURN_SCANS - _TURN_SCANS // 2
        if self._paused and len(self.edges) < 2 * LATCH_EDGES:
            self._paused = False
            self._machine.put(0)
        return (lap * LAP_SCANS + scan) & SCAN_MASK, fine - whole
