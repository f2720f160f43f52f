"""Runs a board's files on CPython, against a model of its chip and of the MicroPython modules that they use.

Time is modelled: each register access takes a little, and sleeping jumps to the next event. A register that
the model does not know is an error. A conversion's code tells its channel and the scan that it belongs to.
"""

import builtins
import heapq
import itertools
import types
from collections import Counter, deque
from functools import cache, partial
from types import SimpleNamespace

import numpy as np

from kpmu._paths import BOARDS, FIRMWARE
from kpmu._payload import prepared
from support.boards.vendor import FACTS

SCAN_NS = 15_625
INTERRUPT_LATENCY_NS = 30_000
RAM = 0x2000_0000


class ChipReset(Exception):
    pass


@cache
def _compiled(path, squeezed):
    return compile(prepared(path, squeezed), path, "exec")


def field(value, mask):
    return (value & mask) // (mask & -mask)


class Bus:
    """machine.mem32 and mem16, or with an origin, a viper pointer to registers."""

    def __init__(self, model, cost_ns, origin=0, step=1, mask=0xFFFFFFFF):
        self.model, self.cost_ns, self.origin, self.step, self.mask = model, cost_ns, origin, step, mask

    def __getitem__(self, index):
        self.model.advance(self.cost_ns)
        return self.model.read(self.origin + index * self.step) & self.mask

    def __setitem__(self, index, value):
        self.model.advance(self.cost_ns)
        self.model.write(self.origin + index * self.step, value & self.mask)


class Uart:
    """machine.UART. Like the real one, it waits when asked for more than it has or can take."""

    def __init__(self, model, number, baud, rxbuf=256, txbuf=0, **pins):
        self.model, self.txbuf, self.pins = model, txbuf, pins
        self.baud, self.byte_ns = baud, 10e9 / baud
        self.received, self.sent = bytearray(), bytearray()
        self.idle_ns = 0
        self.open = True
        model.uarts[number] = self

    def deinit(self):
        self.open = False

    def set_baud(self, baud):
        self.baud, self.byte_ns = baud, 10e9 / baud

    def any(self):
        return len(self.received)

    def readinto(self, into, count):
        if count > len(self.received):
            self.model.advance(1e6)
        count = min(count, len(self.received))
        into[:count], self.received = self.received[:count], self.received[count:]
        return count

    def txdone(self):
        return self.model.now_ns >= self.idle_ns

    def transmit(self, data):
        self.idle_ns = max(self.idle_ns, self.model.now_ns) + len(data) * self.byte_ns
        self.sent += data

    def write(self, data):
        waiting = max(0, self.idle_ns - self.model.now_ns) / self.byte_ns
        data = bytes(data[: int(self.txbuf + 32 - waiting)])
        self.transmit(data)
        return len(data)


class Usb:
    """The REPL's port: a FIFO that the host empties a packet at a time, unless it has stalled.

    While the bus is suspended its frame number stands still, and the FIFO is not emptied into the endpoint.
    """

    def __init__(self, model, fifo_bytes, writable_room):
        self.model, self.fifo_bytes, self.writable_room = model, fifo_bytes, writable_room
        self.received, self.sent, self.fifo, self.packet = bytearray(), bytearray(), bytearray(), b""
        self.stalled = self.suspended = self.pending = False
        self.interrupt_byte = 3

    def type(self, data):
        for byte in data:
            if byte == self.interrupt_byte:
                raise KeyboardInterrupt
            self.received.append(byte)

    def readinto(self, into):
        into[0] = self.received.pop(0)

    def write(self, data, count=None):
        if len(self.fifo + data[:count]) > self.fifo_bytes:
            self.model.advance(500e6)
            return
        self.fifo += data[:count]
        self._load()

    def _load(self):
        if self.fifo and not self.packet and not self.suspended:
            self.packet, self.fifo = self.fifo[:64], self.fifo[64:]
            self.model.after(200_000, self._poll)

    def _poll(self):
        if self.stalled or self.suspended:
            return self.model.after(1e6, self._poll)
        self.sent += self.packet
        self.packet = b""
        self.pending = True
        self.model.interrupt(self._on_interrupt, self)
        self._load()

    def bus_frame(self):
        return 0 if self.suspended else self.model.now_ns // 1e6 % 2048

    def _on_interrupt(self, _):
        self.pending = False

    def ready(self, event):
        return self.received if event == 1 else self.fifo_bytes - len(self.fifo) >= self.writable_room


class RingIO:
    """micropython.RingIO, as py/objringio.c has it: one byte of its buffer is never used."""

    def __init__(self, buffer):
        self.room, self.held = len(buffer) - 1, bytearray()

    def any(self):
        return len(self.held)

    def write(self, data):
        count = min(len(data), self.room - len(self.held))
        self.held += data[:count]
        return count

    def readinto(self, into):
        count = min(len(into), len(self.held))
        into[:count], self.held = self.held[:count], self.held[count:]
        return count


class Poll:
    def register(self, port, event):
        self.port, self.event = port, event

    def ipoll(self, timeout_ms):
        assert timeout_ms == 0
        return [self.port] if self.port.ready(self.event) else []


class Ticker:
    """A periodic timer with a callback."""

    def __init__(self, model, period_ns, callback):
        self.model, self.period_ns, self.callback = model, period_ns, callback
        model.after(period_ns, self._tick)

    def _tick(self):
        if self.callback:
            self.model.interrupt(self.callback, self)
            self.model.after(self.period_ns, self._tick)

    def deinit(self):
        self.callback = None


class Model:
    """A subclass supplies the chip: `readers`, `writers`, `convert_until`, `set_pps` and `modules`."""

    def __init__(self, board, chip, folders):
        self.v = FACTS[chip]
        self.now_ns = 1e9
        self.slept_ns = 0
        self.first_sample_ns = None
        self.masked = self.woken = self.dma_stalled = False
        self.interrupts_taken = Counter()  # by handler
        self.pps_level = 0
        self.radio_pins = False
        self.uarts, self.pins, self.readers, self.writers = {}, {}, {}, {}
        self._events, self._order, self._pending, self._buffers = [], itertools.count(), deque(), []
        self._folders = [BOARDS / name for name in (board, *folders)] + [FIRMWARE]
        self._squeezed = board == "pyboard"
        self.modules = self._micropython()

    def after(self, delay_ns, action):
        heapq.heappush(self._events, (self.now_ns + delay_ns, next(self._order), action))

    def interrupt(self, handler, source):
        def pend():
            self.woken = True  # even while it is masked
            if (handler, source) not in self._pending:
                self._pending.append((handler, source))

        self.after(INTERRUPT_LATENCY_NS, pend)

    def advance(self, span_ns):
        end_ns = self.now_ns + span_ns
        while True:
            while self._pending and not self.masked:
                handler, source = self._pending.popleft()
                self.masked = self.woken = True
                self.interrupts_taken[handler.__name__] += 1
                handler(source)
                self.masked = False
            due = self._events and self._events[0][0] <= end_ns
            until_ns = max(self.now_ns, self._events[0][0] if due else end_ns)
            if self.next_lap_ns() < until_ns and not self.masked:  # which brings an interrupt
                lap_ns = max(self.now_ns, self.next_lap_ns())
                self.convert_until(lap_ns)
                self.now_ns = lap_ns
                continue
            self.convert_until(until_ns)
            self.now_ns = until_ns
            if not due:
                return
            heapq.heappop(self._events)[2]()

    def sleep(self, limit_ns=10e9):
        started_ns = self.now_ns
        while not self.woken and self.now_ns < started_ns + limit_ns:
            next_ns = min(
                self._events[0][0] if self._events else np.inf, started_ns + limit_ns, self.next_lap_ns()
            )
            self.advance(max(1, next_ns - self.now_ns))
        self.woken = False
        self.slept_ns += self.now_ns - started_ns

    def next_lap_ns(self):
        return np.inf

    def pulse(self, at_ns, width_ns=100_000):
        self.after(at_ns - self.now_ns, lambda: self.set_pps(1))
        self.after(at_ns + width_ns - self.now_ns, lambda: self.set_pps(0))

    def codes(self, instants_ns, inputs):
        if self.first_sample_ns is None:
            self.first_sample_ns = instants_ns[0]
        scans = np.floor((instants_ns - self.first_sample_ns) / SCAN_NS + 0.2).astype(int)
        return (1024 * inputs + scans % 1021).astype("<u2")

    def address(self, buffer):
        if isinstance(buffer, int):
            return buffer
        if not any(buffer is known for known in self._buffers):
            self._buffers.append(buffer)
        return RAM + 0x10000 * next(i for i, known in enumerate(self._buffers) if buffer is known)

    def memory(self, address, size):
        index, offset = divmod(address - RAM, 0x10000)
        view = memoryview(self._buffers[index]).cast("B")[offset : offset + size]
        assert len(view) == size, "DMA beyond the end of a buffer"
        return view

    def read(self, address):
        if address >> 28 == RAM >> 28:
            return int.from_bytes(self.memory(address, 4), "little")
        return int(self.readers[address]())

    def write(self, address, value):
        if address >> 28 == RAM >> 28:
            self.memory(address, 4)[:] = value.to_bytes(4, "little")
        else:
            self.writers[address](value)

    def _mask(self, masked):
        before, self.masked = self.masked, masked
        if not masked:
            self.advance(0)
        return before

    def _ticks(self, unit_ns):
        self.advance(1000)
        return int(self.now_ns // unit_ns) % 2**30

    def _micropython(self):
        model = self

        class Pin:
            IN, OUT, ALT, ANALOG, PULL_UP, PULL_DOWN, ALT_UART = range(1, 8)

            def __init__(self, name, mode=None, pull=None, value=0, alt=None):
                if str(name).startswith("WL_") and not model.radio_pins:
                    raise ValueError("unknown named pin")
                self.name, self.mode, self.pull, self.level = name, mode, pull, value
                if mode:
                    model.pins[name] = self

            def value(self, level=None):
                if level is None:
                    return model.pps_level if self.name == model.pps_pin else self.level
                self.level = level

        return {
            "machine": SimpleNamespace(
                Pin=Pin,
                mem32=Bus(self, 1000),
                mem16=Bus(self, 1000, mask=0xFFFF),
                UART=lambda *words, **options: Uart(self, *words, **options),
                Timer=lambda _, period, callback: Ticker(self, period * 1e6, callback),
                disable_irq=lambda: self._mask(True),
                enable_irq=self._mask,
            ),
            "micropython": SimpleNamespace(
                RingIO=RingIO,
                const=lambda value: value,
                viper=lambda function: function,
                asm_thumb=lambda function: function,
                kbd_intr=lambda byte: setattr(self.usb, "interrupt_byte", byte),
            ),
            "pmu": SimpleNamespace(),
            "select": SimpleNamespace(poll=Poll, POLLIN=1, POLLOUT=4),
            "time": SimpleNamespace(
                ticks_us=lambda: self._ticks(1e3),
                ticks_ms=lambda: self._ticks(1e6),
                ticks_add=lambda ticks, delta: (ticks + delta) % 2**30,
                ticks_diff=lambda a, b: (a - b + 2**29) % 2**30 - 2**29,
            ),
            "uctypes": SimpleNamespace(addressof=self.address),
        }

    def _data(self, size, *opcodes):
        """The only instructions modelled are WFE, SEV, CPSID and CPSIE."""
        send_event, mask = partial(setattr, self, "woken", True), partial(self._mask, True)
        known = {0xBF20: self.sleep, 0xBF40: send_event, 0xB672: mask, 0xB662: partial(self._mask, False)}
        assert size == 2
        for opcode in opcodes:
            known[opcode]()

    def load(self, name, *_):
        if name == "pmu.kernels_thumb":
            raise ImportError(name)
        if name not in self.modules:
            paths = [folder / f"{name.replace('.', '/')}.py" for folder in self._folders]
            path = next((path for path in paths if path.exists()), None)
            if path is None:
                assert name in ("array", "collections", "json", "math", "struct"), f"{name} is not modelled"
                return __import__(name)
            module = self.modules[name] = types.ModuleType(name)
            module.__builtins__ = vars(builtins) | {
                "__import__": self.load,
                "ptr32": lambda at: Bus(self, 30, at, 4) if isinstance(at, int) else at,
                "ptr8": None,
                "data": self._data,
            }
            exec(_compiled(path, self._squeezed), vars(module))
        return self.modules[name]

    def driver(self, **changes):
        return self.load("board").Driver(self.load("pmu.settings").validate(changes))
