"""What the instrument needs from a board. Each driver subclasses `Board`."""

# mypy: disable-error-code="empty-body"

import micropython

from pmu.spec import INPUTS, SCAN_MASK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


@micropython.viper
def scans_between(later: int, earlier: int) -> int:
    """The signed difference of two scan counts, across their wrap."""
    return ((later - earlier + (SCAN_MASK + 1) // 2) & SCAN_MASK) - (SCAN_MASK + 1) // 2


def gps_port(setting: "int | str") -> "tuple[int, int]":
    """The receiver's first baud rate, and room for 60 ms of sentences at the fastest that may follow."""
    first, fastest = (9600, 115200) if isinstance(setting, str) else (setting, setting)
    return first, min(max(fastest * 6 // 1000, 256), 4096)


class Board:
    """A driver is built as `Driver(settings)`, with the dictionary from `pmu.settings`."""

    name = ""
    # How long after its scan's instant each channel is sampled.
    skew_s: "tuple[float, ...]" = (0.0,) * INPUTS
    converter = "ideal"  # the chip, as pmu.converter knows it
    # Unsigned 16-bit, 12 bits used: channel c of scan n is at 3 * (n % RING_SCANS) + c.
    ring: "memoryview"
    # Goes up each time conversions were lost and the driver restarted them. The scan count carries on,
    # true to within 100 us.
    restarts = 0

    if TYPE_CHECKING:  # so that they cost no heap

        def start(self, drain: "Callable[[int], int]") -> None:
            """Start converting and latching, once. A hard interrupt calls `drain(scans)` twice a ring."""

        def stop(self) -> None:
            """Stop all DMA and leave the board safe for the REPL."""

        def scans(self) -> int:
            """Complete scans so far, modulo SCAN_MASK + 1; right even after a stall of many rings."""

        def wait(self, scan: int) -> int:
            """Feed the watchdog, sleep until `scans()` has just reached `scan`, and return it."""

        def slept_us(self) -> int:
            """How long the processor has slept in `wait`, interrupts left out, modulo SCAN_MASK + 1."""

        def pps(self) -> "tuple[int, float] | None":
            """The oldest edge not yet taken: it came that fraction of a scan after that scan's instant."""

        def pps_level(self) -> bool:
            """True while the pin is at the level that the setting `pps_edge` leads to."""

        def read_gps(self, into: bytearray) -> int:
            """Take the bytes that are waiting, without blocking, and return their count."""

        def write_gps(self, message: bytes) -> bool:
            """Start sending up to 64 bytes, without blocking. False if the last message has not left yet."""

        def set_gps_baud(self, baud: int) -> None:
            """Both ways, at once. With gps_baud "auto" the port starts at 9600."""

        def read_link(self, into: bytearray) -> int:
            """As `read_gps`, for commands from the host."""

        def write_link(self, frame: "bytes | bytearray | memoryview") -> bool:
            """Copy a whole frame to the link's queue of QUEUE_BYTES; or none of it, and return False.

            A UART's driver need not check for room, which the caller works out from the baud rate.
            """

        def show(self, state: int) -> None:
            """Show NO_GPS, LOCKED or FAULT. Called about ten times a second, with 10 ms to spare."""
