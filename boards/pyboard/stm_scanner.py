"""The converters, their DMA ring and the PPS capture on the STM32F405 (RM0090, chapters 10, 13, 17 and 18).

Timer 8 starts all three converters at once. It counts 168 MHz, which 64 kHz divides; timer 2's 84 MHz does
not. Timer 2 wraps after a whole number of laps, in step with timer 8, so its count is a place on the scan
grid: it counts the laps, and captures the PPS edge.
"""

from array import array
from collections import deque
from time import ticks_add, ticks_diff, ticks_ms  # type: ignore[attr-defined]

import micropython
import pins
from machine import Pin, disable_irq, enable_irq, mem32
from micropython import const
from pyb import Timer
from uctypes import addressof

from pmu.spec import INPUTS, LATCH_EDGES, RING_SCANS, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from micropython import ptr32

RCC_AHB1ENR = const(0x40023830)
DMA2EN = const(1 << 22)
_RCC_APB2RSTR = const(0x40023824)
_RCC_APB2ENR = const(0x40023844)
_ADCRST = const(1 << 8)
_ADC123EN = const(7 << 8)

_ADC1 = const(0x40012000)
_ADC_BYTES = const(0x100)
_CR2 = const(0x08)
_SMPR1 = const(0x0C)
_SQR3 = const(0x34)
_ADON = const(1)
_ON_TIM8_TRGO = const(14 << 24 | 1 << 28)
_SAMPLE_56_CLOCKS = const(3)
_ADC_CSR = const(0x40012300)
_ADC_CCR = const(0x40012304)
_ADC_CDR = const(0x40012308)
_OVR123 = const(1 << 5 | 1 << 13 | 1 << 21)
_TRIPLE_SIMULTANEOUS = const(0x16)
_DDS = const(1 << 13)
_DMA_MODE_1 = const(1 << 14)
_ADCPRE_4 = const(1 << 16)  # 21 MHz

_DMA2_LIFCR = const(0x40026408)
_S0CR = const(0x40026410)
_S0NDTR = const(0x40026414)
_S0PAR = const(0x40026418)
_S0M0AR = const(0x4002641C)
STREAM_FLAGS = const(0x3D)
STREAM_EN = const(1)
MINC = const(1 << 10)
_CIRC = const(1 << 8)
_HALF_WORDS = const(1 << 11 | 1 << 13)
_VERY_HIGH_PRIORITY = const(3 << 16)

_TIM2_DIER = const(0x4000000C)
_TIM2_SR = const(0x40000010)
_TIM2_CNT = const(0x40000024)
_TIM8_CR2 = const(0x40010404)
_TIM8_CNT = const(0x40010424)
_AF_TIM2 = const(1)
_CC1 = const(1 << 1)
_TRGO_ON_UPDATE = const(2 << 4)

_SCAN_CYCLES = const(168_000_000 // SCAN_HZ)  # of 168 MHz; a tick of timer 2 is two
_MS_TICKS = const(84_000)
_LAP_CONVERSIONS = const(INPUTS * RING_SCANS)
_LAP_TICKS = const(RING_SCANS * _SCAN_CYCLES // 2)
_TURN_LAPS = const(512)  # 8.2 s, whose ticks are still a small integer
_TURN_TICKS = const(_TURN_LAPS * _LAP_TICKS)
_TURN_MS = const(_TURN_TICKS // _MS_TICKS)
_SLIP_CONVERSIONS = const(24)
_QUIET_TICKS = const(4000)  # 48 us: two readings that are closer than this had no interrupt between them
# The trigger is enabled this long before a lap's first: less than a scan's 1312 ticks, and not too late.
_EARLIEST_TICKS = const(1000)
_LATEST_TICKS = const(500)
# The input is held 56 converter clocks after a trigger latency of two.
_HOLD_CYCLES = const((2 + 56) * 8)


@micropython.viper
def _set_counters(addresses: ptr32, ticks: int) -> int:
    pacer = ptr32(addresses[0])
    grid = ptr32(addresses[1])
    pacer[0] = 0
    grid[0] = ticks
    return 0


@micropython.viper
def _enable_trigger_before(addresses: ptr32, lap_end: int) -> bool:
    """Enable the trigger between a lap's last trigger and the next one's first. False if that is past."""
    grid = ptr32(addresses[1])
    left = lap_end - grid[0]
    while left > _EARLIEST_TICKS and left < _MS_TICKS:
        left = lap_end - grid[0]
    if left < _LATEST_TICKS or left > _EARLIEST_TICKS:
        return False
    ptr32(addresses[2])[0] = _ADON | _ON_TIM8_TRGO
    return True


class Scanner:
    def __init__(self, rising: bool) -> None:
        self._rising = rising
        self.ring = array("H", range(_LAP_CONVERSIONS))  # a range gives the length without a second copy
        self._addresses = array("I", [_TIM8_CNT, _TIM2_CNT, _ADC1 + _CR2])
        # Two numbers an edge: its `_turn_start`, then timer 2's ticks. A deque allocates nothing for them.
        self.edges: deque[int] = deque((), 2 * LATCH_EDGES)
        self._timers: list[Any] = []
        self._turn_scan = self._turn_ms = 0  # the count of scans when timer 2 last wrapped, and roughly when

    def start(self) -> None:
        for pin in pins.INPUTS:
            Pin(pin, Pin.ANALOG)
        self._timers.append(Timer(8, prescaler=0, period=_SCAN_CYCLES - 1))
        self._timers.append(Timer(2, prescaler=0, period=_TURN_TICKS - 1))
        if [timer.source_freq() for timer in self._timers] != [168_000_000, 84_000_000]:
            raise ValueError("the CPU clock must be 168 MHz; leave it at its default")
        mem32[_TIM8_CR2] = _TRGO_ON_UPDATE
        polarity, pull = (Timer.RISING, Pin.PULL_DOWN) if self._rising else (Timer.FALLING, Pin.PULL_UP)
        self._capture = self._timers[1].channel(1, Timer.IC, pin=Pin(pins.PPS), polarity=polarity)
        self._pin = Pin(pins.PPS, Pin.ALT, pull, alt=_AF_TIM2)
        self._capture.callback(self._on_edge)  # now, because it stops the timer for a moment
        mem32[_TIM2_DIER] = 0
        interrupts = disable_irq()
        _set_counters(self._addresses, _TURN_TICKS - 5 * _MS_TICKS)
        enable_irq(interrupts)
        lap = self.launch()
        self._turn_scan = -lap * RING_SCANS & SCAN_MASK
        while mem32[_TIM2_CNT] // _LAP_TICKS != lap:
            pass
        self._turn_ms = ticks_add(ticks_ms(), -(mem32[_TIM2_CNT] // _MS_TICKS))
        self._listen()

    def stop(self) -> None:
        if self._timers:
            self._halt()
        while self._timers:
            self._timers.pop().deinit()

    def _halt(self) -> None:
        mem32[RCC_AHB1ENR] |= DMA2EN  # MicroPython turns it off after its own SD card and SPI transfers
        mem32[_RCC_APB2ENR] |= _ADC123EN
        mem32[_RCC_APB2RSTR] |= _ADCRST
        mem32[_RCC_APB2RSTR] &= ~_ADCRST
        mem32[_S0CR] = 0
        while mem32[_S0CR] & STREAM_EN:
            pass

    def launch(self) -> int:
        """Start with the next lap, since a circular stream cannot start part way. Returns that lap."""
        self._halt()
        mem32[_DMA2_LIFCR] = STREAM_FLAGS
        mem32[_S0PAR] = _ADC_CDR
        mem32[_S0M0AR] = addressof(self.ring)
        mem32[_S0NDTR] = _LAP_CONVERSIONS
        mem32[_S0CR] = _VERY_HIGH_PRIORITY | _HALF_WORDS | MINC | _CIRC
        mem32[_S0CR] |= STREAM_EN
        mem32[_ADC_CCR] = _ADCPRE_4 | _DMA_MODE_1 | _DDS | _TRIPLE_SIMULTANEOUS
        for index, channel in enumerate(pins.INPUT_CHANNELS):
            adc = _ADC1 + index * _ADC_BYTES
            mem32[adc + _SMPR1] = _SAMPLE_56_CLOCKS << 3 * (channel - 10)
            mem32[adc + _SQR3] = channel
            mem32[adc + _CR2] = _ADON
        while True:
            ticks = mem32[_TIM2_CNT]
            lap = ticks // _LAP_TICKS + 1
            if _MS_TICKS // 20 < lap * _LAP_TICKS - ticks < _MS_TICKS // 8:
                interrupts = disable_irq()
                started = _enable_trigger_before(self._addresses, lap * _LAP_TICKS)
                enable_irq(interrupts)
                if started:
                    return lap % _TURN_LAPS

    def _turn_start(self, ticks: int, now_ms: int) -> int:
        """Timer 2 read `ticks` at about `now_ms`. Returns the count of scans when it had last wrapped."""
        turn_ms = ticks_add(now_ms, -(ticks // _MS_TICKS))
        # Interrupts count too, and change this pair. They are held off only for the copies, because at
        # 921600 baud the UART must be served within 10 us.
        interrupts = disable_irq()
        scan, known_ms = self._turn_scan, self._turn_ms
        enable_irq(interrupts)
        if turns := (ticks_diff(turn_ms, known_ms) + _TURN_MS // 2) // _TURN_MS:
            scan = (scan + turns * _TURN_LAPS * RING_SCANS) & SCAN_MASK
            interrupts = disable_irq()
            self._turn_scan, self._turn_ms = scan, turn_ms
            enable_irq(interrupts)
        return scan

    def count_scans(self) -> int:
        """The complete scans, or -1 if conversions have been lost."""
        while True:
            ticks = mem32[_TIM2_CNT]
            left = mem32[_S0NDTR]
            now_ms = ticks_ms()
            if 0 <= mem32[_TIM2_CNT] - ticks < _QUIET_TICKS:
                break
        lap_scan = self._turn_start(ticks, now_ms) + ticks // _LAP_TICKS * RING_SCANS
        due = ticks % _LAP_TICKS * (2 * INPUTS) // _SCAN_CYCLES
        slip = (_LAP_CONVERSIONS // 2 - left - due) % _LAP_CONVERSIONS - _LAP_CONVERSIONS // 2
        if abs(slip) > _SLIP_CONVERSIONS or mem32[_ADC_CSR] & _OVR123:
            return -1
        return (lap_scan + (due + slip) // INPUTS) & SCAN_MASK

    def pps_level(self) -> bool:
        return self._pin.value() == self._rising

    def _listen(self) -> None:
        mem32[_TIM2_SR] = 0
        mem32[_TIM2_DIER] = _CC1

    def _on_edge(self, _: object) -> None:
        ticks = self._capture.capture()
        self.edges.append(self._turn_start(ticks, ticks_ms()))
        self.edges.append(ticks)
        if len(self.edges) + 2 > 2 * LATCH_EDGES:
            mem32[_TIM2_DIER] = 0  # noise on the pin must not bury the processor in interrupts

    def take_edge(self) -> "tuple[int, float]":
        turn_scan = self.edges.popleft()
        scan, cycles = divmod(2 * self.edges.popleft() - _HOLD_CYCLES, _SCAN_CYCLES)
        if not mem32[_TIM2_DIER] and len(self.edges) < 2 * LATCH_EDGES:
            self._listen()
        return (turn_scan + scan) & SCAN_MASK, cycles / _SCAN_CYCLES
