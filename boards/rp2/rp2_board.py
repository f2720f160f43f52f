"""The driver of the Pico and the Pico 2. Their board.py files give each chip's addresses."""

from time import ticks_ms  # type: ignore[attr-defined]

import micropython
import pins
from links import SerialBoard
from machine import WDT, Pin, mem32
from micropython import const
from rp2_pps import CH7_CTR, PpsLatch
from rp2_scanner import SLEPT_US, WAKERS, Scanner, count_scans, nap
from rp2_uart import GpsUart, UartLink

from pmu.hal import scans_between
from pmu.spec import FAULT, INPUTS, LOCKED, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_WATCHDOG_MS = const(8000)  # also the time that a user has to get into a board that hangs
_WATCHDOG_CTRL_ENABLE = const(1 << 30)
_PUMP_SCANS = const(SCAN_HZ // 1000)
_ALL_INTERRUPTS = const((1 << 30) - 1)  # all that the firmware uses, as a small integer
_SET = const(0x2000)  # a register's atomic aliases
_CLEAR = const(0x3000)


class Rp2Board(SerialBoard):
    skew_s = tuple(c / (INPUTS * SCAN_HZ) for c in range(INPUTS))  # one converter, in rotation

    # Each chip's board.py gives these, and the others that `Scanner` and `PpsLatch` ask of it.
    PWM_BASE: int
    TIMER_INTE: int
    WATCHDOG_CTRL: int
    GPS_UART_BASE: int

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._settings = settings
        self._scanner = Scanner(self, self.PWM_BASE + CH7_CTR)
        self._state = self._scanner.state
        self.ring = memoryview(self._scanner.ring)
        self._latch = PpsLatch(self, settings["pps_edge"] == "rising")
        self._led = Pin("LED", Pin.OUT, value=0)
        self._lit = False
        self._watchdog_clear = self.WATCHDOG_CTRL + _CLEAR  # now, since it allocates

    def start(self, drain: "Callable[[int], int]") -> None:
        settings = self._settings
        try:  # on a W board that GPIO belongs to the radio, which has the regulator's pin instead
            Pin(pins.RADIO_REGULATOR_PWM_MODE, Pin.OUT, value=1)
        except ValueError:
            Pin(pins.REGULATOR_PWM_MODE, Pin.OUT, value=1)
        self._gps = GpsUart(self.GPS_UART_BASE, settings["gps_baud"])
        if settings["link"] == "usb":
            from rp2_usb import Rp2UsbLink

            self._link = Rp2UsbLink()
            # USB's interrupt goes unseen if it comes during another, and its work would wait for the frame.
            self._state[WAKERS] = _ALL_INTERRUPTS
        else:
            self._link = UartLink(settings["baud"])
        mem32[self.TIMER_INTE + _SET] = 1
        self._latch.start()
        self._scanner.start(drain)
        self._watchdog = WDT(timeout=_WATCHDOG_MS) if settings["watchdog"] else None

    def stop(self) -> None:
        # machine.WDT cannot stop the watchdog, which would reset the board in the middle of a copy.
        mem32[self._watchdog_clear] = _WATCHDOG_CTRL_ENABLE
        self._scanner.stop()
        self._latch.stop()
        mem32[self.TIMER_INTE + _CLEAR] = 1
        self.close_ports()
        self._led.value(0)

    @micropython.viper
    def scans(self) -> int:
        while (count := int(count_scans(self._state))) < 0:
            self._scanner.launch(True)
            self.restarts = int(self.restarts) + 1
        return count

    def wait(self, scan: int) -> int:
        if self._watchdog:
            self._watchdog.feed()
        while True:  # in bytecode, which lets MicroPython serve USB at each turn
            until = scan
            if self._link.pump():  # more waits, and the interrupt for its room may just have gone by
                until = scan - max(scans_between(scan, self.scans()) - _PUMP_SCANS, 0)
            count = nap(self._state, until)
            if count < 0:
                self.scans()
            elif (count - scan) & SCAN_MASK <= SCAN_MASK >> 1:
                return count

    def slept_us(self) -> int:
        return self._state[SLEPT_US]

    def pps(self) -> "tuple[int, float] | None":
        if not self._latch.edges:
            return None
        self.scans()  # notices lost conversions, which would have moved the end of the lap
        return self._latch.take(self._scanner)

    def pps_level(self) -> bool:
        return self._latch.level()

    def show(self, state: int) -> None:
        lit = not self._lit if state == FAULT else (state == LOCKED or ticks_ms() % 1000 < 500)
        if lit != self._lit:
            self._lit = lit
            self._led.value(lit)
