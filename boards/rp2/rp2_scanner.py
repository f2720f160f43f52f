"""The converter and its DMA ring on the RP2040 and RP2350.

One channel fills the ring, half of it in a lap. At the end of each lap it chains to a second, which copies a
PWM counter and so ties the scan grid to the PPS latch, and then to a third, which points the first at the
other half and interrupts. One crystal drives the converter and the microsecond timer, so the timer counts the
laps: a missed interrupt loses no count.
"""

from array import array
from time import ticks_add, ticks_us  # type: ignore[attr-defined]

import micropython
import pins
from machine import ADC, Pin, disable_irq, enable_irq, mem32
from micropython import const
from rp2 import DMA
from uctypes import addressof

from pmu.spec import INPUTS, RING_SCANS, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from micropython import ptr32

_CS = const(0x00)
_FCS = const(0x08)
_FIFO = const(0x0C)
_DIV = const(0x10)
_DIV_INT_SHIFT = const(8)
_CS_EN = const(1 << 0)
_CS_START_MANY = const(1 << 3)
_CS_READY = const(1 << 8)
_CS_RROBIN_0_TO_2 = const(7 << 16)
_FCS_EN = const(1 << 0)
_FCS_DREQ_EN = const(1 << 3)
_FCS_EMPTY = const(1 << 8)
_FCS_UNDER = const(1 << 10)
_FCS_OVER = const(1 << 11)
_FCS_MISHAPS = const(_FCS_OVER | _FCS_UNDER)
_FCS_THRESH_1 = const(1 << 24)
_ALARM0 = const(0x10)  # MicroPython and the SDK use the alarms 1 to 3
_ARMED = const(0x20)
TIMERAWL = const(0x28)
_DMA_BASE = const(0x50000000)
_DMA_CHANNEL_BYTES = const(0x40)
_TRANS_COUNT = const(0x08)
_AL2_WRITE_ADDR_TRIG = const(0x2C)
_DBG_CTDREQ = const(0x800)
_TREQ_PERMANENT = const(0x3F)
_NVIC_ICPR = const(0xE000E280)
_WFE = const(0xBF20)  # instructions that the inline assembler lacks
_SEV = const(0xBF40)
_CPSID = const(0xB672)
_CPSIE = const(0xB662)

LAP_SCANS = const(RING_SCANS // 2)
LAP_US = const(LAP_SCANS * 1_000_000 // SCAN_HZ)
_LAP_CONVERSIONS = const(INPUTS * LAP_SCANS)
_LAP_MASK = const((1 << 24) - 1)  # so many laps are whole turns of both the scan count and ticks_us
TICKS_MASK = const((1 << 30) - 1)
_ADC_CLOCKS = const(48_000_000 // (INPUTS * SCAN_HZ))  # from one conversion to the next
_SLIP_CONVERSIONS = const(16)  # more than the FIFO holds
_QUIET_US = const(16)  # two readings of the timer that are closer than this had no interrupt between them
# The core has no divide instruction. Both are rounded up, in 1 / 65536.
_CONVERSIONS_A_US = const(INPUTS * SCAN_HZ * 65536 // 1_000_000 + 1)
_SCANS_A_CONVERSION = const(65536 // INPUTS + 1)
# The shortest run of scans that is whole microseconds.
_BEAT_BITS = const(3)
BEAT_SCANS = const(1 << _BEAT_BITS)
BEAT_US = const(BEAT_SCANS * 1_000_000 // SCAN_HZ)

# The slots of Scanner.state: five addresses, the interrupts that end a nap, the timer at lap 0, a recent
# lap, and the time asleep.
_TIMER = const(0)
_TIMER_INTR = const(1)
_ICPR = const(2)
_ADC = const(3)
_COUNT = const(4)
WAKERS = const(5)
ORIGIN_US = const(6)
LAP = const(7)  # one word, so that an interrupt may change it at any time
SLEPT_US = const(8)


@micropython.viper
def count_scans(state: ptr32) -> int:
    """The complete scans, or -1 if conversions have been lost."""
    timer = ptr32(state[_TIMER])
    lap = state[LAP]
    while True:
        now_us = timer[TIMERAWL >> 2]
        left = ptr32(state[_COUNT])[0]
        if (timer[TIMERAWL >> 2] - now_us) & TICKS_MASK < _QUIET_US:
            break
    elapsed_us = (now_us - state[ORIGIN_US] - lap * LAP_US) & TICKS_MASK
    while elapsed_us >= LAP_US:
        elapsed_us -= LAP_US
        lap = (lap + 1) & _LAP_MASK
    state[LAP] = lap
    due = (elapsed_us * _CONVERSIONS_A_US) >> 16
    slip = _LAP_CONVERSIONS - left - due
    if slip > _LAP_CONVERSIONS // 2:
        slip -= _LAP_CONVERSIONS
    elif slip < -_LAP_CONVERSIONS // 2:
        slip += _LAP_CONVERSIONS
    if slip > _SLIP_CONVERSIONS or slip < -_SLIP_CONVERSIONS or ptr32(state[_ADC])[_FCS >> 2] & _FCS_MISHAPS:
        return -1
    # From the lap before, since the converter may be a little behind the timer.
    scans = ((_LAP_CONVERSIONS + due + slip) * _SCANS_A_CONVERSION) >> 16
    return ((lap - 1) * LAP_SCANS + scans) & SCAN_MASK


@micropython.asm_thumb
def _forget_event() -> int:  # type: ignore[return]
    data(2, _SEV, _WFE)  # type: ignore[name-defined]  # noqa: F821


@micropython.asm_thumb
def _hold_interrupts_and_sleep() -> int:  # type: ignore[return]
    data(2, _CPSID, _WFE)  # type: ignore[name-defined]  # noqa: F821


@micropython.asm_thumb
def _allow_interrupts() -> int:  # type: ignore[return]
    data(2, _CPSIE)  # type: ignore[name-defined]  # noqa: F821


@micropython.viper
def nap(state: ptr32, scan: int) -> int:
    """Sleep until `scan` scans are complete, two rings have passed or one of the wakers comes; then count.

    MicroPython sets SEVONPEND, so an interrupt ends a WFE by becoming pending. The alarm's stays disabled,
    and the others wait until the time asleep has been read.
    """
    timer = ptr32(state[_TIMER])
    pending = ptr32(state[_ICPR])
    lap = state[LAP]
    ahead = (scan - lap * LAP_SCANS) & SCAN_MASK
    if ahead <= SCAN_MASK >> 1:
        if ahead > 2 * RING_SCANS:
            ahead = 2 * RING_SCANS
        flags = ptr32(state[_TIMER_INTR])
        flags[0] = 1
        flags[0]  # waits for that write: the pending bit clears only once the line has fallen
        pending[0] = 1
        now_us = timer[TIMERAWL >> 2]
        into_lap_us = (now_us - state[ORIGIN_US] - lap * LAP_US) & TICKS_MASK
        delay_us = (ahead * BEAT_US >> _BEAT_BITS) - into_lap_us
        timer[_ALARM0 >> 2] = now_us + delay_us
        woken = 0
        while not woken:
            _forget_event()
            asleep_us = timer[TIMERAWL >> 2]
            if (asleep_us - now_us) & TICKS_MASK >= delay_us:
                break
            _hold_interrupts_and_sleep()
            state[SLEPT_US] = (state[SLEPT_US] + timer[TIMERAWL >> 2] - asleep_us) & SCAN_MASK
            woken = pending[0] & state[WAKERS]
            _allow_interrupts()
    return int(count_scans(state))


@micropython.viper
def _start_at(state: ptr32, start_us: int) -> bool:
    """Start converting as the timer reaches `start_us`. False if it already has."""
    timer = ptr32(state[_TIMER])
    adc = ptr32(state[_ADC])
    if (timer[TIMERAWL >> 2] + _QUIET_US // 2 - start_us) & TICKS_MASK < TICKS_MASK >> 1:
        return False
    while (timer[TIMERAWL >> 2] - start_us) & TICKS_MASK > TICKS_MASK >> 1:
        pass
    adc[_DIV >> 2] = (_ADC_CLOCKS - 1) << _DIV_INT_SHIFT
    adc[_CS >> 2] = _CS_EN | _CS_START_MANY | _CS_RROBIN_0_TO_2
    return True


def configure(dma: DMA, read: "Any", write: "Any", then: DMA, count: int = 1, **fields: int) -> None:
    """By default a channel copies one word at once, and starts the channel `then`."""
    control = {"enable": 1, "high_pri": 1, "size": 2, "treq_sel": _TREQ_PERMANENT, "irq_quiet": 1}
    control.update(fields)
    # From 0, because MicroPython 1.24's default has the RP2040's layout on the RP2350 too.
    ctrl = dma.pack_ctrl(default=0, chain_to=then.channel, **control)
    dma.config(read=read, write=write, count=count, ctrl=ctrl)


def halt(channels: "list[DMA]") -> None:
    """Disable all before aborting any, or one starts another (erratum RP2350-E5)."""
    for dma in channels:
        dma.ctrl = dma.pack_ctrl(default=0, chain_to=dma.channel)
    for dma in channels:
        dma.active(0)


def release(channels: "list[DMA]") -> None:
    halt(channels)  # on MicroPython 1.24, closing a channel leaves it running
    while channels:
        channels.pop().close()


class Scanner:
    def __init__(self, chip: "Any", counter_address: int) -> None:
        self._chip = chip
        self._counter_address = counter_address
        self.ring = array("H", range(2 * _LAP_CONVERSIONS))  # a range gives the length without a copy
        # DMA reads these in a ring of 8 bytes, for which the heap's blocks are aligned.
        self._halves = array("I", [addressof(self.ring), addressof(self.ring) + 2 * _LAP_CONVERSIONS])
        self.lap_counter = array("i", [-1])  # the PWM counter as the last lap ended; -1 before then
        addresses = [chip.TIMER_BASE, chip.TIMER_INTR, _NVIC_ICPR, chip.ADC_BASE, 0]
        self.state = array("I", addresses + [1 << chip.USBCTRL_IRQ, 0, 0, 0])
        self._channels: list[DMA] = []

    def start(self, drain: "Callable[[int], int]") -> None:
        for pin in pins.INPUTS:
            ADC(Pin(pin))
        for _ in range(3):
            self._channels.append(DMA())
        self.state[_COUNT] = self._register(_TRANS_COUNT)
        self.launch(False)
        self._drain = drain
        self._channels[-1].irq(self._on_lap, hard=True)

    @micropython.viper
    def _on_lap(self, _: object) -> int:
        count = int(count_scans(self.state))
        return int(self._drain(count)) if count >= 0 else 0

    def stop(self) -> None:
        if self._channels:
            self._channels[-1].irq(None)
            self._halt_converter()
            mem32[self._chip.ADC_BASE + _FCS] = 0
            mem32[self._chip.TIMER_BASE + _ARMED] = 1
            release(self._channels)

    def _register(self, offset: int) -> int:
        return _DMA_BASE + _DMA_CHANNEL_BYTES * self._channels[0].channel + offset

    def _halt_converter(self) -> None:
        adc = self._chip.ADC_BASE
        mem32[adc + _CS] = _CS_EN
        while not mem32[adc + _CS] & _CS_READY:
            pass
        halt(self._channels)
        while not mem32[adc + _FCS] & _FCS_EMPTY:
            mem32[adc + _FIFO]

    def launch(self, resume: bool) -> None:
        """Start from channel 0: at scan 0, or on the old grid at the scan that is then due."""
        state, adc = self.state, self._chip.ADC_BASE
        fill, stamp, reload = self._channels
        margin_us = 1000  # to get from here to the start; doubled until it is enough
        while True:
            self._halt_converter()
            self.lap_counter[0] = -1
            mem32[adc + _FCS] = _FCS_EN | _FCS_DREQ_EN | _FCS_THRESH_1 | _FCS_MISHAPS
            configure(stamp, self._counter_address, self.lap_counter, reload)
            trigger = self._register(_AL2_WRITE_ADDR_TRIG)
            configure(reload, self._halves, trigger, reload, inc_read=1, ring_size=3, irq_quiet=0)
            configure(fill, adc + _FIFO, self.ring, stamp, size=1, inc_write=1, treq_sel=self._chip.DREQ_ADC)
            mem32[self._register(_DBG_CTDREQ)] = 0  # forget the requests for what was drained
            lap, soon_us = state[LAP], ticks_add(ticks_us(), margin_us)
            if not resume:
                state[ORIGIN_US] = (soon_us - lap * LAP_US) & TICKS_MASK
            lap_us = (state[ORIGIN_US] + lap * LAP_US) & TICKS_MASK
            beats = (((soon_us - lap_us) & TICKS_MASK) + BEAT_US - 1) // BEAT_US
            ring_scan = (lap % 2 * LAP_SCANS + BEAT_SCANS * beats) % RING_SCANS
            half, first = divmod(INPUTS * ring_scan, _LAP_CONVERSIONS)
            reload.config(read=addressof(self._halves) + 4 * (1 - half))
            fill.config(write=self._halves[half] + 2 * first, count=_LAP_CONVERSIONS - first, trigger=True)
            fill.count = _LAP_CONVERSIONS  # takes effect from the next lap
            start_us = ticks_add(lap_us, BEAT_US * beats)
            interrupts = disable_irq()
            started = _start_at(state, start_us)
            enable_irq(interrupts)
            if started:
                return
            margin_us *= 2
