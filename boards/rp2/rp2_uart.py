"""The UARTs of the RP2040 and RP2350."""

import pins
from links import GPS_MESSAGE_BYTES, read_waiting
from machine import UART, Pin, mem32
from micropython import const

from pmu.hal import gps_port
from pmu.spec import QUEUE_BYTES

_IBRD = const(0x24)
_FBRD = const(0x28)
_LCR_H = const(0x2C)
_CR = const(0x30)
_FBRD_BITS = const(6)


def _open_uart(number: int, baud: int, tx: int, rx: int, rxbuf: int, txbuf: int) -> UART:
    uart = UART(number, baud, tx=Pin(tx), rx=Pin(rx), rxbuf=rxbuf, txbuf=txbuf)
    Pin(rx, Pin.ALT, Pin.PULL_UP, alt=Pin.ALT_UART)  # an open input idles instead of making up bytes
    return uart


class GpsUart:
    def __init__(self, base: int, setting: "int | str") -> None:
        baud, rxbuf = gps_port(setting)
        self.uart = _open_uart(pins.GPS_UART, baud, pins.GPS_TX, pins.GPS_RX, rxbuf, GPS_MESSAGE_BYTES)
        self._base = base
        # The UART's clock depends on the image, and MicroPython has just divided it for a known rate.
        self._clock = baud * (mem32[base + _IBRD] << _FBRD_BITS | mem32[base + _FBRD])

    def write(self, message: bytes) -> bool:
        return self.uart.txdone() and self.uart.write(message) == len(message)

    def set_baud(self, baud: int) -> None:
        """UART.init would wait for milliseconds, and take new buffers."""
        base, divisor = self._base, (self._clock + baud // 2) // baud
        control = mem32[base + _CR]
        mem32[base + _CR] = 0
        mem32[base + _IBRD] = divisor >> _FBRD_BITS
        mem32[base + _FBRD] = divisor & (1 << _FBRD_BITS) - 1
        mem32[base + _LCR_H] = mem32[base + _LCR_H]  # this latches the divisor
        mem32[base + _CR] = control


class UartLink:
    def __init__(self, baud: int) -> None:
        self._uart = _open_uart(pins.LINK_UART, baud, pins.LINK_TX, pins.LINK_RX, 256, QUEUE_BYTES)
        self.write = self._uart.write  # machine.UART has the queue

    def close(self) -> None:
        self._uart.deinit()

    def pump(self) -> int:
        return 0

    def read(self, into: bytearray) -> int:
        return read_waiting(self._uart, into)
