"""The Pico 2 and the pyboard on their real images, flashed by the real command: make test-boards."""

import os
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from kpmu import _payload
from kpmu._bench.limits import latency_limit_s
from kpmu._c37 import Command, Kind, command_frame, decode_all
from kpmu._device import service
from kpmu._sim import Scenario
from kpmu._sim.scenario import DEFAULT_START_UNIX_S
from kpmu._streams import open_stream
from support.device import three_phase
from support.modules import FACTORY
from support.rigs.bench import PATIENCE_S, Played, flash, run_command
from support.rigs.pico2 import Pico2
from support.rigs.pyboard import Pyboard

pytestmark = pytest.mark.slow

MINUTE_S = 60
PEAKS_V, ANGLES_DEG = (1.3, 1.2, 1.25), (20, -97, 141)  # no two phases alike
SETTINGS = {"P": {"class": "P", "nominal_hz": 60}, "M": {"class": "M", "nominal_hz": 50}}
OFF_NOMINAL_HZ = {"P": 62, "M": 48}


class BoardType(NamedTuple):
    rig: type
    variable: str
    converter: str  # the STM32's has no measured model


BOARD_TYPES = {
    "pico2": BoardType(Pico2, "KPMU_PICO2_IMAGE", "rp2350"),
    "pyboard": BoardType(Pyboard, "KPMU_PYBOARD_IMAGE", "ideal"),
}


class Table:
    """One board. Each class is flashed once, onto a blank filesystem; each test gets it as that left it."""

    def __init__(self, name, board):
        self.name, self.board = name, board
        self._blank, self._flashed = board.snapshot(), {}

    def flash(self, performance_class):
        if performance_class not in self._flashed:
            self.board.restore(self._blank)
            flash(self.board, SETTINGS[performance_class])
            self._flashed[performance_class] = self.board.snapshot()
        self.board.restore(self._flashed[performance_class])

    def play(self, performance_class, duration_s=0, settings=None, **changes):
        """From power-on, with a crystal that is 40 ppm fast."""
        signal = three_phase(PEAKS_V, ANGLES_DEG, OFF_NOMINAL_HZ[performance_class])
        settings = SETTINGS[performance_class] | (settings or {})
        converter = BOARD_TYPES[self.name].converter
        return Played(
            self.board, Scenario(signal, duration_s, settings, adc=converter, clock_ppm=40, **changes)
        )

    def start(self, performance_class, duration_s=0, settings=None, **changes):
        self.flash(performance_class)
        if settings:
            self.board.power_on()
            self.succeed("config", "--port", "rig://usb", *(f"{name}={settings[name]}" for name in settings))
        return self.play(performance_class, duration_s, settings, **changes)

    def succeed(self, *words):
        status, said = run_command(self.board, *words)
        assert status == 0, said
        return said


@pytest.fixture(scope="module", params=BOARD_TYPES)
def table(request):
    rig, variable, _ = BOARD_TYPES[request.param]
    if not os.environ.get(variable):
        pytest.skip(f"needs the board's image of MicroPython with ulab: set {variable}")
    with rig(Path(os.environ[variable])) as board:
        yield Table(request.param, board)


def assert_true_to_the_input(columns, performance_class):
    hz, seconds = OFF_NOMINAL_HZ[performance_class], columns.seconds_since(DEFAULT_START_UNIX_S)
    turning = np.exp(2j * np.pi * (hz - SETTINGS[performance_class]["nominal_hz"]) * seconds)
    true = np.array(PEAKS_V) / np.sqrt(2) * np.exp(1j * np.radians(ANGLES_DEG))
    ratios = np.array([columns.phasors[name] for name in ("VA", "VB", "VC")]) / np.outer(true, turning)
    tve, fe_hz = np.abs(ratios - 1).max(), np.abs(columns.freq_hz - hz).max()
    late_s = np.abs(np.angle(ratios.mean(axis=1))).max() / (2 * np.pi * hz)
    print(f"TVE {100 * tve:.4f} %, frequency {1e3 * fe_hz:.2f} mHz, time {1e6 * late_s:.2f} us")
    assert tve < 0.003, "TVE"
    assert fe_hz < 0.005, "frequency"
    assert late_s < 1e-6, "time"


def assert_streams_well(session, performance_class):
    run, settings = session.result(), session.world.settings
    columns = decode_all(run.wire)
    assert not columns.counts.missing and not columns.counts.bad and columns.good.all(), "bad frames"
    assert (
        len(columns) >= (session.world.scenario.duration_s - latency_limit_s(settings)) * settings["rate_fps"]
    )
    # A whole second's error would not show in a phasor that turns twice a second. It shows here.
    sent_s = [at_s for at_s, frame in zip(run.sent_s, run.frames, strict=True) if frame[1] >> 4 == Kind.DATA]
    latencies_s = sent_s - columns.seconds_since(DEFAULT_START_UNIX_S)
    assert latencies_s.min() > 0 and latencies_s.max() < latency_limit_s(settings), "the second"
    assert_true_to_the_input(columns, performance_class)
    return run


@pytest.mark.parametrize("performance_class", SETTINGS)
def test_a_minute_of_good_frames_off_nominal(table, performance_class):
    assert_streams_well(table.start(performance_class, MINUTE_S), performance_class)


@pytest.mark.parametrize("performance_class", SETTINGS)
def test_verify_passes_and_its_samples_cost_no_frame(table, performance_class, tmp_path):
    seconds = MINUTE_S if table.name == "pyboard" else 4  # only its heap is small
    session = table.start(performance_class)
    session.run_to(0)
    options = ("--seconds", seconds, "--method", "none", "--timeout", PATIENCE_S)
    assert "PASS" in table.succeed("verify", "rig://uart", *options, "--record", tmp_path / "all.c37")
    columns = decode_all((tmp_path / "all.c37").read_bytes())
    assert len(columns) >= (seconds - 0.1) * columns.config.rate_fps
    assert not columns.counts.missing and columns.good.all()
    assert not table.board.resets_s and b"Error" not in table.board.usb


def test_the_self_test_passes(table):
    table.start("P").run_to(0)
    options = ("--seconds", 2, "--method", "none", "--timeout", PATIENCE_S)
    assert "PASS" in table.succeed("verify", "rig://uart", "--self-test", *options)


@pytest.mark.parametrize("link", ["uart", "usb"])
def test_commands_are_answered_and_ctrl_c_stops_the_dma(table, link):
    asked = [Command.HEADER, Command.CFG1, Command.CFG2, Command.CFG3]
    commands = [(0.2 * n, command_frame(1, command)) for n, command in enumerate(asked)]
    session = table.start("P", 1, {"link": link} if link == "usb" else None, commands=commands)
    kinds = [frame[1] >> 4 for frame in assert_streams_well(session, "P").frames[1:]]
    assert [kind for kind in kinds if kind != Kind.DATA] == [Kind.HEADER, Kind.CFG1, Kind.CFG2, Kind.CFG3]

    board, wire = table.board, getattr(table.board, link)
    for command in (Command.OFF, Command.ON):
        frame = command_frame(1, command)
        if link == "uart":
            session.bench.type(board.now_s, frame, board.link_baud)
        board.run(0.3, usb=frame * (link == "usb"))
        before = len(wire)
        board.run(0.1)
        assert (len(wire) > before) == (command == Command.ON)

    assert board.dma_is_running()
    assert board.execute("print(6 * 7)") == "42\n"
    assert not board.dma_is_running()
    board.run(10)  # longer than the watchdog allows
    assert not board.resets_s


@pytest.mark.parametrize("performance_class", SETTINGS)
def test_doctor_finds_all_well_over_usb(table, performance_class):
    table.start(performance_class)
    assert "All is well" in table.succeed("doctor", "--port", "rig://usb")


def test_a_real_receiver_is_found_with_a_falling_edge_and_the_fastest_link(table):
    receiver = replace(FACTORY["M10"], unix_s=DEFAULT_START_UNIX_S)  # it talks at 38400 baud
    commands = [(0.1003 * n, command_frame(1, Command.CFG1)) for n in range(20)]
    settings = {"pps_edge": "falling", "baud": 921600}
    session = table.start(
        "P", 2.3, settings, receiver=receiver, pps_inverted=True, commands=commands, lead_s=12.3
    )
    run = assert_streams_well(session, "P")
    assert receiver.heard
    assert sum(frame[1] >> 4 == Kind.CFG1 for frame in run.frames) == len(commands)


@pytest.mark.parametrize(("switch", "away"), [("usb_open", False), ("usb_suspended", True)])
def test_a_usb_host_that_goes_away_costs_only_its_frames(table, switch, away):
    session, board = table.start("P", 0, {"link": "usb"}), table.board
    session.run_to(0)
    configuration = decode_all(bytes(board.usb)).config.raw
    setattr(board, switch, away)
    try:
        session.run_to(2)
    finally:
        setattr(board, switch, not away)
    session.run_to(2.2)
    board.usb.clear()
    session.run_to(3)
    columns = decode_all(configuration + board.usb)
    assert len(columns) >= 46 and columns.good.all() and not columns.counts.missing
    assert_true_to_the_input(columns, "P")
    with open_stream("rig://usb", timeout_s=PATIENCE_S) as stream:
        assert service.status(stream, PATIENCE_S).overruns == 0


def test_lost_conversions_are_flagged_and_the_channels_stay_in_order(table):
    session = table.start("P", 5)  # after a restart, the time is trusted only once PPS has locked again
    session.run_to(0.2)
    table.board.stall_dma(True)
    table.board.run(0.0001)
    table.board.stall_dma(False)
    run = session.result()
    columns = decode_all(run.wire)
    assert not columns.good[:30].all() and columns.good[-30:].all()
    data = [frame for frame in run.frames if frame[1] >> 4 == Kind.DATA]
    good = b"".join(frame for frame, good in zip(data, columns.good, strict=True) if good)
    assert_true_to_the_input(decode_all(columns.config.raw + good), "P")


def test_a_hung_board_resets_itself_and_says_why(table):
    table.start("P")
    board = table.board
    board.execute("")
    hang = (
        "from pmu.scheduler import Scheduler\ndef run(*_):\n while True: time.sleep(1)\nScheduler.run = run\n"
    )
    board.run(0.5, usb=b"\x04")  # a soft reset
    board.run(7, usb=f"import time\n{hang}exec(open('main.py').read())\n\x04".encode())
    assert not board.resets_s
    board.run(7)
    assert len(board.resets_s) == 1 and board.dma_is_running()
    assert board.execute("import last_run\nprint(last_run.account()['reset'])") == "watchdog\n"


# Each is a file of boards/, a text in it, what takes its place, and the check that must then fail.
MISTAKES = {
    ("pyboard", "channels"): ("pyboard/pins.py", "(10, 11, 12)", "(10, 12, 11)", "TVE"),
    ("pyboard", "latch"): (
        "pyboard/stm_scanner.py",
        "self._capture.capture()",
        "mem32[_TIM2_CNT]",
        "bad frames|time",
    ),
    # The converter's order is fixed, so all that a driver can do wrong is to start on another channel.
    ("pico2", "channels"): (
        "rp2/rp2_scanner.py",
        "| _CS_RROBIN_0_TO_2",
        "| _CS_RROBIN_0_TO_2 | 1 << 12",
        "TVE",
    ),
    ("pico2", "latch"): ("rp2/rp2_pps.py", "CH7_CTR, self._latch", "_CH7_TOP, self._latch", "bad frames|TVE"),
}


@pytest.mark.parametrize("mistake", ["channels", "latch"])
def test_a_mistake_in_the_driver_is_caught(table, mistake, tmp_path, monkeypatch):
    path, right, wrong, check = MISTAKES[table.name, mistake]
    table.flash("P")
    boards = shutil.copytree(_payload.BOARDS, tmp_path / "boards")
    text = (boards / path).read_text()
    assert text.count(right) == 1, f"{path} has changed"
    (boards / path).write_text(text.replace(right, wrong))
    monkeypatch.setattr(_payload, "BOARDS", boards)
    flash(table.board, {})
    with pytest.raises(AssertionError, match=f"^({check})"):
        assert_streams_well(table.play("P", 1), "P")
