"""Stand-ins for a board: a file system behind mpremote's transport, and the virtual board behind a link."""

import builtins
import contextlib
import io
import math
import os
import traceback
from types import SimpleNamespace

import numpy as np
from mpremote.transport import Transport, TransportError, TransportExecError
from serial.tools import list_ports
from typer.testing import CliRunner

from kpmu._cli.main import build_app
from kpmu._device import image, observe, repl
from kpmu._errors import KpmuError
from kpmu._sim import Scenario
from kpmu._sim.virtual.board import SLICE_SCANS, VirtualBoard
from kpmu._spec import spec
from kpmu._streams.live import LiveStream

PICO = "Raspberry Pi Pico with RP2040"
PICO2 = "Raspberry Pi Pico2 with RP2350"
PYBOARD = "PYBv1.1 with STM32F405RG"


def command(*words):
    """In this process, so that the stand-ins apply: the exit status, and all that was said."""
    result = CliRunner().invoke(build_app(words[0]), [str(word) for word in words])
    if isinstance(result.exception, KpmuError):
        return 2, result.output + str(result.exception)
    if result.exception and not isinstance(result.exception, SystemExit):
        raise result.exception
    return result.exit_code, result.output


class _Cut(BaseException):
    pass


class FakeBoard(Transport):
    """Runs what mpremote sends in CPython, on a folder. It renames as FAT does: in two steps."""

    def __init__(self, monkeypatch, root, machine=PICO):
        self.root, self.machine = root, machine
        self.version, self.ulab, self.folder = (1, 24, 0), "6.12.0-2D-c", "/"
        self.block_bytes, self.blocks = 4096, 352
        self.writes, self.cut_at = 0, math.inf  # changes to the volume; the power goes at that one
        self.garbled = ""
        self.change_s = self._silent_s = 0.0  # how long a change takes; how long nothing has been printed
        self._timeout_s = math.inf
        self.calls = []
        self.on_enter = self.on_bootloader = lambda: None
        self.listed = ["/dev/fake"]
        self.serial = SimpleNamespace(close=lambda: None)
        root.mkdir()
        monkeypatch.setattr(repl, "SerialTransport", lambda _: self)
        monkeypatch.setattr(repl, "time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setattr(list_ports, "comports", self.comports)
        monkeypatch.setattr(image, "_mounts", list)

    def comports(self):
        return [SimpleNamespace(device=name, vid=0x2E8A, pid=5) for name in self.listed]

    def files(self):
        paths = (path for path in self.root.rglob("*") if path.is_file())
        return {path.relative_to(self.root).as_posix(): path.read_bytes() for path in paths}

    def put(self, files):
        for name, data in files.items():
            (self.root / name).parent.mkdir(exist_ok=True)
            (self.root / name).write_bytes(data)

    def _free_blocks(self):
        sizes = (path.stat().st_size for path in self.root.rglob("*") if path.is_file())
        return self.blocks - sum(math.ceil(size / self.block_bytes) for size in sizes)

    def _change(self, action, *arguments):
        self._silent_s += self.change_s
        if self.writes >= self.cut_at or self._silent_s > self._timeout_s:
            raise _Cut
        self.writes += 1
        action(*arguments)

    def _rename(self, old, new):
        if (self.root / new).is_file():
            self._change(os.remove, self.root / new)
        self._change(os.rename, self.root / old, self.root / new)

    def _open(self, name, mode):
        path = self.root / name
        if mode == "rb":
            return io.BytesIO(path.read_bytes())
        self._change(path.write_bytes, b"")

        def write(data):
            data = data[::-1] if self.garbled and self.garbled in name else data
            self._change(path.write_bytes, path.read_bytes() + data)
            if self.blocks < 352 and self._free_blocks() < 0:
                raise OSError(28, "ENOSPC")

        return SimpleNamespace(write=write, close=lambda: None)

    def _import(self, name, *rest):
        nothing = SimpleNamespace(scans_between=None, status=None, Driver=object)
        modules = {
            "os": SimpleNamespace(
                uname=lambda: SimpleNamespace(machine=self.machine),
                getcwd=lambda: self.folder,
                statvfs=lambda _: (self.block_bytes, 0, 0, self._free_blocks()),
                listdir=lambda folder="": os.listdir(self.root / folder),
                stat=lambda path: os.stat(self.root / path),
                remove=lambda path: self._change(os.remove, self.root / path),
                mkdir=lambda path: self._change(os.mkdir, self.root / path),
                rename=self._rename,
            ),
            "sys": SimpleNamespace(implementation=SimpleNamespace(version=self.version)),
            "ulab": SimpleNamespace(__version__=self.ulab),
            "gc": SimpleNamespace(threshold=lambda _: None),
            "time": SimpleNamespace(sleep_ms=lambda _: None),
            "machine": SimpleNamespace(
                reset=lambda: self.calls.append("reset"), bootloader=self.on_bootloader
            ),
            "pmu.app": SimpleNamespace(build=lambda _: SimpleNamespace(fault="")),
        } | dict.fromkeys(("board", "pmu.hal", "pmu.service"), nothing)
        if name == "ulab" and not self.ulab:
            raise ImportError
        return modules.get(name) or builtins.__import__(name, *rest)

    def enter_raw_repl(self, soft_reset=True, timeout_overall=10):
        self.on_enter()
        if soft_reset:
            own = {"__import__": self._import, "open": self._open, "print": self._print}
            self._names = {"__builtins__": vars(builtins) | own}

    def _print(self, *words):
        self._silent_s = 0.0
        print(*words)

    def exec_raw(self, code, timeout=10):
        self._silent_s, self._timeout_s = 0.0, timeout  # mpremote's is between two characters
        with contextlib.redirect_stdout(io.StringIO()) as output:
            try:
                exec(code, self._names)
            except _Cut:
                raise TransportError("timeout waiting for first EOF reception") from None
            except Exception:
                return b"", traceback.format_exc().encode()
        return output.getvalue().encode(), b""

    exec_raw_no_follow = exec_raw

    def exec(self, code):
        output, error = self.exec_raw(code)
        if error:
            raise TransportExecError(output, error.decode())
        return output


def three_phase(peaks=(1.2, 1.2, 1.2), angles_deg=(0, -120, 120), hz=50.0, offsets=(0, 0, 0)):
    def signal(t_s, channel):
        turn_rad = 2 * np.pi * hz * t_s + np.radians(angles_deg[channel])
        return peaks[channel] * np.cos(turn_rad) + offsets[channel]

    return signal


class VirtualLink:
    """The virtual board runs as it is read, so a slow host loses nothing."""

    def __init__(self, monkeypatch, signal, settings=None, **scenario):
        self._scenario = Scenario(signal, math.inf, settings or {}, **scenario)
        self._commands = b""
        self.plugged = True
        self.damage = lambda data: data
        stream = lambda name, *_: LiveStream(name, self._start, None, 60, 60, False, print)  # noqa: E731
        monkeypatch.setattr(observe, "open_stream", stream)
        monkeypatch.setattr(observe, "_ANSWER_S", 0.5)

    def _start(self):
        self._board = VirtualBoard(self._scenario)
        while self._board.scans < self._scenario.lead_s * spec.SCAN_HZ:
            self._board.advance(SLICE_SCANS)
        return self

    def read(self):
        if not self.plugged:
            return b""
        commands, self._commands = self._commands, b""
        return self.damage(b"".join(frame for _, frame in self._board.advance(spec.SCAN_HZ // 5, commands)))

    def write(self, frame):
        self._commands += frame

    def close(self):
        self._board.close()
