"""A board that version 0.1.0 flashed and calibrated, on the emulated Pico, gets today's firmware."""

import json
import math
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from kpmu import _payload
from kpmu._sim import Scenario
from kpmu._sim.emulator.live import LivePico
from support.device import three_phase
from support.emulated import TIMEOUT_S, measured, mpremote, restarted, succeed

pytestmark = pytest.mark.slow

RELEASE = "ff6ad44d5c612d09934787c752977152f1d882a0"


@pytest.fixture
def released(tmp_path):
    """The environment in which `python -m kpmu` is that release."""
    archive = tmp_path / "release.zip"
    words = ["git", "-C", Path(__file__).parents[2], "archive", "-o", archive, RELEASE]
    if not shutil.which("git") or subprocess.run(words, capture_output=True, timeout=TIMEOUT_S).returncode:
        pytest.skip("needs the project's git history, for the released version")
    shutil.unpack_archive(archive, tmp_path)
    return os.environ | {"PYTHONPATH": str(tmp_path / "host_tools")}


def test_settings_and_calibration_outlast_an_upgrade(image, released):
    peaks_v = 63.5 * math.sqrt(2) * np.array([1.03, 0.96, 1.01])
    scenario = Scenario(
        three_phase(peaks_v, (0, 1.5, -0.8), hz=60.1), 0, {"full_scale_v": 120.4}, adc="rp2040"
    )
    settings = ["nominal_hz=60", "rate_fps=30", "idcode=7", "station=OLD BOARD", "full_scale_v=120.4"]
    with LivePico(image, scenario) as pico:
        succeed("flash", "--port", pico.usb, *settings, env=released)
        restarted(pico, 1)
        known = ("--volts", 63.5, "--same-source", "--ratio", 100, "--seconds", 1)
        succeed("calibrate", "--port", pico.usb, *known, env=released)
        restarted(pico, 2)
        before = json.loads(mpremote(pico, "cat", "settings.json"))
        assert before.pop("version") == 1 and before["gain"] == pytest.approx(
            [1 / 1.03, 1 / 0.96, 1 / 1.01], 0.01
        )

        assert "settings and calibration are kept" in succeed("flash", "--port", pico.usb)
        restarted(pico, 3)
        frames = measured(pico.uart)
        after = json.loads(mpremote(pico, "cat", "settings.json"))
        listing = "import os; print(*os.listdir(), *('pmu/' + name for name in os.listdir('pmu')))"
        files = set(mpremote(pico, "exec", listing).split())

    assert {name: after[name] for name in before} == before
    assert files == {*_payload.board_files("pico", after), "pmu", "installed.json"}
    config = frames.config
    assert (config.idcode, config.rate_fps, config.pmus[0].station) == (7, 30, "OLD BOARD")
    assert np.abs(frames.phasors["VA"]).mean() == pytest.approx(6350, rel=1e-3)
    for name in ("VB", "VC"):
        assert abs(np.mean(frames.phasors[name] / frames.phasors["VA"]) - 1) < 1e-3
