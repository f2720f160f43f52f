"""pyboard 1.1: the STM32F405."""

import pmu  # noqa: F401 (first: it unpacks the other modules)

# isort: split
from time import ticks_diff, ticks_us  # type: ignore[attr-defined]

import pins
from links import SerialBoard
from machine import disable_irq, enable_irq, idle, reset
from micropython import const
from pyb import LED, USB_VCP, Timer
from stm_gps import GpsUart
from stm_scanner import Scanner

from pmu.hal import scans_between
from pmu.spec import QUEUE_BYTES, RING_SCANS, SCAN_HZ, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_DRAIN_HZ = const(2 * SCAN_HZ // RING_SCANS)
_WATCHDOG_DRAINS = const(8 * _DRAIN_HZ)  # 8 s
_TICK_SCANS = const(66)  # idle() returns at the next system tick, up to 1 ms away


class Driver(SerialBoard):
    name = "pyboard"
    converter = "stm32f405"

    def __init__(self, settings: "dict[str, Any]") -> None:
        self._settings = settings
        self._queue_bytes = bytearray(QUEUE_BYTES + 1)  # now: later the heap has no gap this large
        self._scanner = Scanner(settings["pps_edge"] == "rising")
        self.ring = memoryview(self._scanner.ring)
        self._leds = [LED(number) for number in pins.LEDS]
        self._timer: Any = None
        self._unfed_drains = self._slept_us = 0

    def start(self, drain: "Callable[[int], int]") -> None:
        settings = self._settings
        self._gps = GpsUart(settings["gps_baud"])
        if settings["link"] == "usb":
            from usb_link import UsbLink

            self._link = UsbLink(USB_VCP(), USB_VCP(), self._queue_bytes)
        else:
            from stm_links import UartLink

            self._link = UartLink(settings["baud"], self._queue_bytes)
        self._scanner.start()
        self._drain = drain
        self._timer = Timer(7, freq=_DRAIN_HZ, callback=self._on_tick)  # pyb.Timer's interrupts are hard

    def stop(self) -> None:
        if self._timer:
            self._timer.deinit()
        self._scanner.stop()
        self.close_ports()
        self.show(-1)

    def _on_tick(self, _: object) -> None:
        count = self._scanner.count_scans()
        if count >= 0:
            self._drain(count)
        # This is the watchdog too, because nothing stops the chip's own: it would reset the board in the
        # middle of a copy. MicroPython itself resets the chip after a hard fault.
        if self._settings["watchdog"]:
            self._unfed_drains += 1
            if self._unfed_drains > _WATCHDOG_DRAINS:
                reset()

    def scans(self) -> int:
        while (count := self._scanner.count_scans()) < 0:
            self._scanner.launch()
            self.restarts += 1
        return count

    def wait(self, scan: int) -> int:
        while True:
            self._unfed_drains = 0
            self._link.pump()
            self._gps.pump()
            count = self.scans()
            left = scans_between(scan, count)
            if left <= 0:
                return count
            if left > _TICK_SCANS:
                asleep_us = ticks_us()
                interrupts = disable_irq()  # they still end the sleep, and then wait for its time to be read
                idle()
                awake_us = ticks_us()
                enable_irq(interrupts)
                self._slept_us = (self._slept_us + ticks_diff(awake_us, asleep_us)) & SCAN_MASK

    def slept_us(self) -> int:
        return self._slept_us

    def pps(self) -> "tuple[int, float] | None":
        return self._scanner.take_edge() if self._scanner.edges else None

    def pps_level(self) -> bool:
        return self._scanner.pps_level()

    def show(self, state: int) -> None:
        for index in range(len(self._leds)):
            if index == state:
                self._leds[index].on()
            else:
                self._leds[index].off()
