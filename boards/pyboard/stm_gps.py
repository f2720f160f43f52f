"""The pyboard's UART to the receiver. machine.UART waits for its last byte to leave, so `pump` sends."""

import pins
from machine import UART, mem32
from micropython import const

from pmu.hal import gps_port

_USART1_SR = const(0x40011000)
_USART1_DR = const(0x40011004)
_USART1_BRR = const(0x40011008)
_TXE = const(1 << 7)
_TC = const(1 << 6)
_APB2_HZ = const(84_000_000)  # at the processor's 168 MHz, which the scanner checks


class GpsUart:
    def __init__(self, setting: "int | str") -> None:
        baud, rxbuf = gps_port(setting)
        self.uart = UART(pins.GPS_UART, baud, rxbuf=rxbuf)
        self._message, self._sent = b"", 0

    def set_baud(self, baud: int) -> None:
        mem32[_USART1_BRR] = (_APB2_HZ + baud // 2) // baud

    def write(self, message: bytes) -> bool:
        if self._sent < len(self._message) or not mem32[_USART1_SR] & _TC:
            return False
        self._message, self._sent = message, 0
        return True

    def pump(self) -> None:
        while self._sent < len(self._message) and mem32[_USART1_SR] & _TXE:
            mem32[_USART1_DR] = self._message[self._sent]
            self._sent += 1
