"""The pyboard's frame UART. machine.UART waits until its last byte has left, so DMA sends instead."""

import pins
from links import put_whole, read_waiting
from machine import UART, mem32
from micropython import RingIO, const
from stm_scanner import DMA2EN, MINC, RCC_AHB1ENR, STREAM_EN, STREAM_FLAGS
from uctypes import addressof

TYPE_CHECKING = False
if TYPE_CHECKING:
    from links import Bytes

_USART6_DR = const(0x40011404)
_USART6_CR3 = const(0x40011414)
_DMAT = const(1 << 7)
_DMA2_HIFCR = const(0x4002640C)
_S6CR = const(0x400264A0)
_S6NDTR = const(0x400264A4)
_S6PAR = const(0x400264A8)
_S6M0AR = const(0x400264AC)
_USART6_TX_CHANNEL = const(5 << 25)
_TO_PERIPHERAL = const(1 << 6)
_TRANSFER_BYTES = const(512)  # the line idles from the end of a transfer until the next `pump`


class UartLink:
    def __init__(self, baud: int, queue_bytes: bytearray) -> None:
        self._uart = UART(pins.LINK_UART, baud, rxbuf=256)
        mem32[_USART6_CR3] |= _DMAT
        self._queue, self._transfer = RingIO(queue_bytes), bytearray(_TRANSFER_BYTES)

    def close(self) -> None:
        mem32[_S6CR] = 0
        mem32[_USART6_CR3] &= ~_DMAT
        self._uart.deinit()

    def read(self, into: bytearray) -> int:
        return read_waiting(self._uart, into)

    def pump(self) -> None:
        if not self._queue.any():
            return
        mem32[RCC_AHB1ENR] |= DMA2EN
        if not mem32[_S6CR] & STREAM_EN:
            mem32[_DMA2_HIFCR] = STREAM_FLAGS << 16
            mem32[_S6PAR] = _USART6_DR
            mem32[_S6M0AR] = addressof(self._transfer)
            mem32[_S6NDTR] = self._queue.readinto(self._transfer)
            mem32[_S6CR] = _USART6_TX_CHANNEL | MINC | _TO_PERIPHERAL
            mem32[_S6CR] |= STREAM_EN

    def write(self, frame: "Bytes") -> bool:
        taken = put_whole(self._queue, frame)
        self.pump()
        return taken
