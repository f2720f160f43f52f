import json
from pathlib import Path

import numpy as np
import pytest

from kpmu._bench.baselines import BANK_FILTERS, BANK_HZ, baselines
from kpmu._bench.measure import Trial, measure
from kpmu._bench.probes import STAGES
from kpmu._bench.workload import INPUT_OFFSET_HZ, Traffic
from kpmu._errors import KpmuError
from kpmu._sim.emulator.chip import Chip
from kpmu.estimators._bank import Setup, bank_filter
from studies.silicon import score
from support.cli import kpmu
from support.running import in_process


@pytest.mark.parametrize("words", [(), ("--image", "missing.uf2"), ("--image", __file__)])
def test_without_an_image_it_says_what_to_give(monkeypatch, capfd, tmp_path, words):
    done = in_process(monkeypatch, capfd, tmp_path, "bench", *words)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "MicroPython with ulab" in done.stderr


@pytest.mark.slow
def test_the_baselines_are_the_filters_that_they_claim_to_be(image):
    with Chip(image) as chip:
        bank, taylor, annex = (baseline.estimate for baseline in baselines(chip, 60, 60))
    hz, phasor = 60 + INPUT_OFFSET_HZ, np.exp(0.3j)
    angles_rad = 2 * np.pi * hz * np.arange(1, 5) / BANK_HZ
    setup = Setup(np.array([1.0, 0, 0, -1, 0]), np.full(5, 1e-3), np.full(5, 1e-4), 1e-3)
    grid_rad = 2 * np.pi * np.linspace(55, 65, BANK_FILTERS) / BANK_HZ
    states = bank_filter(np.column_stack([np.cos(angles_rad), np.sin(angles_rad)]), setup, grid_rad, 0.75)
    assert bank == pytest.approx(states[-1, 4] * BANK_HZ / (2 * np.pi), abs=1e-3)
    assert complex(*taylor) == pytest.approx(phasor, abs=1e-4)
    assert complex(*annex[:2]) == pytest.approx(phasor / np.sqrt(2), abs=1e-3)
    assert annex[2] == pytest.approx(hz, abs=1e-3)


NESTED = """
import machine, time
def spin(us):
    start = time.ticks_us()
    while time.ticks_diff(time.ticks_us(), start) < us:
        pass
def inner(fail=False):
    spin(10_000)
    assert not fail
def interrupt(_):
    spin(4_000)
def outer():
    inner()
    try:
        inner(True)
    except AssertionError:
        pass
    machine.Timer(mode=machine.Timer.ONE_SHOT, period=5, callback=interrupt)
    spin(30_000)
print([id(outer), id(inner), id(interrupt)])
"""


def test_the_stopwatch_keeps_calls_and_interruptions_apart(image):
    with Chip(image) as chip:
        chip.time_functions(json.loads(chip.execute(NESTED)))
        chip.execute("outer()")
        times_s = np.array(chip.time_functions())
    assert 1000 * times_s == pytest.approx(np.array([[26, 50], [20, 10], [4, 4]]), abs=1)


def test_a_score_is_the_work_done_in_a_second(image, tmp_path):
    (tmp_path / "a.py").write_text("WORK = 7")
    (tmp_path / "b.py").write_text("1 / 0")
    (tmp_path / "benchrun.py").write_text("def bm_run(n, m): print(250_000, WORK * n, 'result')")
    with Chip(image) as chip:
        assert score(chip, tmp_path, "a", 10) == 4 * 70
        with pytest.raises(KpmuError, match=r"b gave no score \(ZeroDivisionError"):
            score(chip, tmp_path, "b", 10)


def bench(image, folder, *words):
    """Its figures are counts of emulated cycles: the host's speed does not enter."""
    done = kpmu("bench", "--image", image, "--json", folder / "bench.json", *words, timeout_s=900)
    return done, json.loads((folder / "bench.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(("words", "most_load"), [((), 0.27), (("--heap-kb", 103), 0.5)])
def test_load_and_latency_are_within_their_limits(image, tmp_path, words, most_load):
    done, figures = bench(image, tmp_path, *words)
    assert done.returncode == 0, done.stdout + done.stderr
    assert 0.05 < figures["load"] <= most_load and 0.02 < figures["worst_latency_s"] < 2 / 60
    assert (figures["frames"], figures["bad_frames"], figures["miss_cycles"]) == (1000, 0, 55)
    loads = {stage["name"]: stage["load"] for stage in figures["stages"]}
    assert loads.keys() == STAGES.keys() and min(loads.values()) >= 0
    assert 0 < figures["load"] - sum(loads.values()) < 0.05
    assert figures["free_heap_bytes"] > 0 and len(figures["baselines"]) == 3


@pytest.mark.slow
@pytest.mark.parametrize("link", ["uart", "usb"])
@pytest.mark.parametrize("more", [(), ("--self-test",)])
def test_requests_the_tap_and_the_self_test_cost_no_frame(image, tmp_path, link, more):
    traffic = ("--requests", "--tap", *more)
    done, figures = bench(image, tmp_path, "--quick", "--frames", 600, "--set", f"link={link}", *traffic)
    assert done.returncode == 0, done.stdout + done.stderr
    assert figures["traffic"]["replies"] == 19 and figures["bad_frames"] == 0


@pytest.mark.slow
def test_class_m_keeps_up_at_120_frames_a_second(image, tmp_path):
    done, _ = bench(image, tmp_path, "--quick", "--frames", 600, "--class", "M", "--rate", 120)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_a_slow_flash_cache_leaves_latency_to_spare(image, tmp_path):
    _, figures = bench(image, tmp_path, "--quick", "--miss-cycles", 100)
    assert figures["passed"] and figures["worst_latency_s"] <= 0.029


def test_the_json_keeps_the_keys_and_the_settings_of_the_first_release(image, tmp_path):
    released = json.loads((Path(__file__).parents[1] / "released" / "bench.json").read_text())
    _, figures = bench(image, tmp_path, "--quick", "--frames", 10)
    assert figures.keys() >= released.keys() and figures["settings"].items() >= released["settings"].items()


class Aimed(Traffic):
    def questions_s(self, duration_s):
        """Each comes while a frame is being made, which is 25 to 28 ms after its timestamp."""
        count = len(super().questions_s(duration_s))
        return [n * 29 / 60 + 0.025 + 0.003 * (n * 0.618 % 1) for n in range(count)]


@pytest.mark.slow
@pytest.mark.parametrize("tap", [False, True])
def test_requests_at_the_worst_moments_make_no_frame_late_over_usb(image, tap):
    traffic = Aimed(requests=True, tap=tap)
    report = measure(image, Trial({"nominal_hz": 60, "link": "usb"}, 3000, traffic=traffic, quick=True))
    assert not report.failures and report.answers.replies > 90


@pytest.mark.slow
def test_a_slow_flash_fails_the_bench(image, tmp_path):
    done, figures = bench(image, tmp_path, "--quick", "--frames", 60, "--miss-cycles", 1000)
    assert done.returncode == 1 and figures["load"] > 0.5 and not figures["passed"], done.stdout + done.stderr


@pytest.mark.slow
def test_a_heap_that_is_too_small_is_reported(image, tmp_path):
    done, figures = bench(image, tmp_path, "--heap-kb", 40)
    assert done.returncode == 2 and "MemoryError" in done.stderr and done.stderr.count("\n") == 1
    assert figures["load"] is None and "MemoryError" in figures["failures"][0]
    assert done.stderr.endswith("give it a larger heap\n")
