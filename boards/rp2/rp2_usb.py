"""The USB link of the RP2040 and RP2350.

MicroPython waits whenever a write does not fit its USB buffer of four packets: for 500 ms if the host has
stopped reading, and up to version 1.26 for ever if the bus is suspended. Polling warns of neither, so
`take_room` asks the hardware.
"""

import sys

import micropython
from micropython import const
from usb_link import UsbLink

from pmu.spec import QUEUE_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from micropython import ptr32

_EP2_IN_BUFFER_CONTROL = const(0x50100090)  # MicroPython's serial port sends on endpoint 2
_AVAILABLE_0 = const(1 << 10)
_SOF_RD = const(0x50110048)  # the bus's frame number, which counts milliseconds except in a suspension
_PACKETS_A_BUS_FRAME = const(2)


class Rp2UsbLink(UsbLink):
    def __init__(self) -> None:
        super().__init__(sys.stdin.buffer, sys.stdout.buffer, bytearray(QUEUE_BYTES + 1))
        self._bus_frame = self._packets = 0

    @micropython.viper
    def take_room(self) -> bool:
        if ptr32(_EP2_IN_BUFFER_CONTROL)[0] & _AVAILABLE_0:  # the host has not taken the last packet
            return False
        # In a suspension packets stay in the buffer, and never reach the endpoint.
        bus_frame = ptr32(_SOF_RD)[0]
        packets = int(self._packets) + 1 if bus_frame == int(self._bus_frame) else 1
        if packets > _PACKETS_A_BUS_FRAME:
            return False
        self._bus_frame = bus_frame
        self._packets = packets
        return True
