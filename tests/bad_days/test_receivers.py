"""The modules that people buy, and logs of receivers that mislead."""

import random
from pathlib import Path

import pytest

from bad_days.soak import soak
from kpmu._c37 import decode_all
from kpmu._sim import Scenario, nmea_log
from kpmu._sim.emulator import Session
from kpmu._sim.emulator.chip import Chip
from support.gps import NOON, Script, say, unix
from support.gps_bench import GpsBench
from support.judge import Day, Grid, Spell
from support.modules import FACTORY, Module, Outage, Restart

LOGS = Path(__file__).with_name("receivers")
LOG_START_S = unix("2026-03-10T12:00:00")
COLD = (Restart(-5, fix_s=8, leap_s=40),)
HARMLESS = (b"$PUBX,04", b"$PUBX,40", b"$PCAS03,", b"$PMTK457", b"\xba\xce\x04\x00\x06\x01")  # none saves


def replay(name, unix_s=LOG_START_S, baud=9600, **settings):
    log = nmea_log.load(LOGS / f"{name}.nmea")
    log.baud = baud or log.baud
    return GpsBench(log, unix_s, {"gps_baud": log.baud, **settings}, start_s=-4.3).run_to(log.seconds[-1] + 1)


@pytest.mark.parametrize("gps_commands", [True, False])
@pytest.mark.parametrize(
    "name, options, good_s",
    [
        ("stale-leap", {}, (11.5, 15)),
        ("receiver-restart", {}, (3.5, 7)),
        ("traffic-25hz", {"baud": 115200}, (3.5, 11)),
        ("message-before-edge", {}, (3.5, 11)),
        ("date-late", {"unix_s": unix("2026-03-10T23:59:54")}, (12.5, 15)),
        ("light-then-heavy", {"baud": None}, (12.5, 19)),
        ("every-2-s", {"baud": None}, (6.5, 23)),
    ],
)
def test_a_log_gives_the_right_second(name, options, good_s, gps_commands):
    bench = replay(name, gps_commands=gps_commands, **options)
    assert bench.good_throughout(*good_s) and not bench.wrong


@pytest.mark.parametrize("name", ["crowded-from-start", "last-sentence-ahead"])
def test_a_log_is_flagged_until_its_receiver_is_trimmed(name):
    assert not any(verdict.good for verdict in replay(name, gps_commands=False).verdicts)
    trimmed = replay(name)
    assert trimmed.good_throughout(6, 11) and not trimmed.wrong


@pytest.mark.parametrize("gps_commands", [True, False])
def test_a_correction_is_not_missed_on_a_crowded_line(gps_commands):
    """The receiver is 2 s ahead until second 9, which nothing can show."""
    bench = replay("crowded-misses-correction", LOG_START_S - 2, gps_commands=gps_commands)
    assert all(verdict.t_s < 9.3 for verdict in bench.wrong)
    assert not bench.good_throughout(9.3, 9.4) and bench.good_throughout(12, 17) == gps_commands


def test_a_log_with_no_satellites_in_use_is_held_over_whatever_its_status_says():
    """The last edge to be believed is that of second 8, and one missing edge is ridden through."""
    bench = replay("lost-fix")
    assert bench.good_throughout(3.3, 10) and not any(each.good for each in bench.verdicts if each.t_s > 10.1)
    assert bench.gps.status()["gps_void"] and bench.gps.clock.age_s == pytest.approx(30 - 8, abs=1)


def test_a_log_whose_leap_count_is_a_time_of_the_week_is_followed_in_its_correction():
    """The receiver is 3 s ahead until second 12, which nothing can show."""
    bench = replay("old-ublox")
    assert bench.gps.status()["gps_leap"] == ""
    assert all(verdict.t_s < 12.3 for verdict in bench.wrong) and bench.good_throughout(14.3, 28)


@pytest.mark.parametrize("drift_ppm", [0.5, -3])
@pytest.mark.parametrize(
    "sentences, signs, silences, flagged_from_s",
    [
        (("RMC", "GGA"), {}, (), 14.2),
        (("GNS", "RMC", "ZDA"), {}, (), 14.2),
        (("RMC", "GGA"), {"denying": ("RMC",), "satellites": 4}, (), 14.2),
        (("RMC", "GGA"), {"denying": ("GGA",), "satellites": 4}, (), 14.2),
        (("GLL", "ZDA"), {"denying": ("GLL",)}, (), 14.2),
        (("RMC", "GGA"), {}, ((12, 80),), 21.2),
    ],
    ids=["no satellites", "none in GNS", "RMC alone denies", "GGA alone denies", "GLL denies", "silence"],
)
def test_a_pulse_is_believed_only_while_a_fix_is_reported(
    sentences, signs, silences, flagged_from_s, drift_ppm
):
    module = Module("u-blox", sentences, outages=(Outage(12, 80, drift_ppm, **signs),), silences=silences)
    bench = GpsBench(module, NOON).run_to(86)
    assert bench.good_throughout(6, 12) and bench.good_throughout(84, 86) and not bench.wrong
    assert not any(each.good for each in bench.verdicts if flagged_from_s < each.t_s < 80)


@pytest.mark.parametrize("drift_ppm", [0.5, -3.5])
@pytest.mark.parametrize("from_s", [12, 12.5])
@pytest.mark.parametrize("sentences", [("RMC",), ("ZDA",), ("ZDA", "GGA")], ids="+".join)
def test_a_pulse_that_changes_its_rate_is_not_believed_if_no_sentence_would_show_why(
    sentences, from_s, drift_ppm
):
    outage = Outage(from_s, 80, drift_ppm, satellites=4)  # with every status still valid
    bench = GpsBench(Module("another", sentences, outages=(outage,)), NOON).run_to(79)
    assert bench.gps.status()["gps_doubt"] == "drifting"
    assert not any(each.good for each in bench.verdicts if each.t_s > 16.2)
    assert bench.run_to(86).good_throughout(6, 12) and bench.good_throughout(84, 86) and not bench.wrong


@pytest.mark.parametrize("sentences, flagged_s", [(("RMC",), 780), (("RMC", "GGA"), 0)], ids=["RMC", "both"])
def test_a_new_rate_is_taken_for_the_crystals_if_rmc_and_gga_vouch_for_it_or_it_lasts(sentences, flagged_s):
    def talk(n):
        return b"".join(say(kind, NOON + n) for kind in sentences)

    receiver = Script(flagged_s + 30, talk, pulses=lambda n: [1e-6 * max(n - 12, 0)])
    bench = GpsBench(receiver, NOON).run_to(flagged_s + 30)
    assert not any(each.good for each in bench.verdicts if 16 < each.t_s < flagged_s + 10)
    assert bench.good_throughout(flagged_s + 15 if flagged_s else 6, flagged_s + 30)


@pytest.mark.parametrize("drift_ppm_s", [0, 0.08, -0.08])
def test_jitter_displaced_pulses_and_a_warming_crystal_are_not_taken_for_a_new_rate(drift_ppm_s):
    jitter = random.Random(1)
    receiver = Script(120, pulses=lambda n: [jitter.gauss(0, 30e-9) + 1e-6 * (n > 40) + 1e-6 * (n == 70)])
    assert GpsBench(receiver, NOON, drift_ppm_s=drift_ppm_s).run_to(120).good_throughout(6, 120)


def test_a_pulse_that_comes_back_displaced_is_not_locked_to_while_the_sentences_are_silent():
    outage = Outage(12, 40, drift_ppm=3.9)
    module = Module("u-blox", ("RMC", "GGA"), outages=(outage,), silences=((12.9, 40),), dark=((13, 18),))
    bench = GpsBench(module, NOON).run_to(46)
    assert not any(each.good for each in bench.verdicts if 14.1 < each.t_s < 40)
    assert bench.good_throughout(6, 13) and bench.good_throughout(44, 46)


def test_zda_does_not_vouch_for_a_receiver_that_has_stopped_reporting_its_fix():
    bench = GpsBench(Script(30, lambda n: say("RMC" if n < 8 else "ZDA", NOON + n)), NOON).run_to(30)
    assert bench.good_throughout(5, 15) and not any(each.good for each in bench.verdicts if each.t_s > 17.2)
    assert bench.gps.status()["gps_doubt"] == "unvouched"


def test_a_cold_u_blox_keeps_gll_if_no_other_sentence_reports_the_fix():
    module = Module("u-blox", ("GLL", "ZDA", "GSV", "GSV"), restarts=(Restart(-5, 8, 8),))
    assert GpsBench(module, NOON).run_to(30).good_throughout(13, 30)
    assert not any(b"GLL" in command for command in module.heard)


def found_s(module):
    """When a module at another baud rate has been found: the search comes to 115200 after 6 s."""
    return 6 if module.baud > 38400 else 0


@pytest.mark.parametrize("name", FACTORY)
def test_a_module_synchronises_as_it_left_the_factory(name):
    module = FACTORY[name].changed()
    day = Day(7, module, pps_pulse_s=0.1, lead_s=4.3 + found_s(module))
    day.check(good=[(5.7, 6.9)])  # 10 s after the board starts
    allowed = HARMLESS if module.maker == "MediaTek" else (*HARMLESS, b"$PMTK314")
    assert all(command.startswith(allowed) for command in module.heard)


def test_a_cold_neo_6m_is_flagged_until_it_has_the_leap_count():
    module = FACTORY["NEO-6M"].changed(restarts=(Restart(-5, fix_s=-2, leap_s=6),))
    Day(10, module, pps_pulse_s=0.1).check(good=[(8.4, 9.9)], flagged=[(0, 6)])


@pytest.mark.parametrize(
    "name, cold, warm",
    [("MTK that answers", "16?", "18?"), ("ATGM336H", "ND", "N"), ("ATGM332D-F8N", "ND", "N")],
)
def test_a_cold_mediatek_or_casic_that_answers_is_flagged_until_it_has_the_leap_count(name, cold, warm):
    bench = GpsBench(FACTORY[name].changed(restarts=COLD), NOON)
    assert bench.run_to(39).gps.status()["gps_leap"] == cold and bench.first_good_s > 39
    assert bench.run_to(50).gps.status()["gps_leap"] == warm
    assert bench.good_throughout(44, 50) and not bench.wrong


@pytest.mark.slow
def test_the_compiled_framer_reads_casics_answer_on_the_emulated_pico(image):
    module = FACTORY["ATGM332D-F8N"].changed(restarts=(Restart(-20, -15, 2),))
    with Chip(image) as chip:
        scenario = Scenario(Grid(Spell(0, 50)).volts, 6, {"gps_baud": module.baud}, module)
        frames = decode_all(Session(chip, image, scenario).result().wire)
    good_s = frames.seconds_since(NOON)[frames.good]
    assert 2 < good_s[0] < 5 and len(good_s) == pytest.approx(50 * (6 - good_s[0]), abs=3)


@pytest.mark.parametrize("name", ["M10", "MTK that answers"])
def test_a_step_back_is_no_correction_if_the_leap_count_is_already_up_to_date(name):
    module = FACTORY[name].changed(default_leap_s=18, restarts=(Restart(-5, -2, 99),), steps=((15, 99, -1),))
    bench = GpsBench(module, NOON).run_to(25)
    assert bench.good_throughout(11, 15) and not bench.wrong


def test_a_u_blox_that_answers_is_left_with_nothing_to_complain_of():
    module = FACTORY["M8N"].changed()
    bench = GpsBench(module, NOON).run_to(15)
    module.heard.clear()
    bench.run_to(25)
    assert {command for command in module.heard if command.startswith(b"$")} == {b"$PUBX,04*37"}


@pytest.mark.parametrize("name, good_from_s", [("NEO-6M", 753), ("M8N", 753), ("M10", 13)])
def test_a_cold_u_blox_waits_for_its_leap_count_only_if_its_default_is_stale(name, good_from_s):
    bench = GpsBench(FACTORY[name].changed(restarts=(Restart(-1, 8, 750),)), NOON).run_to(760)
    assert bench.good_throughout(good_from_s, 760) and not bench.wrong


def test_a_cold_module_that_cannot_tell_is_waited_out_by_gps_settle_s():
    assert GpsBench(FACTORY["MTK3339"].changed(restarts=COLD), NOON).run_to(20).wrong
    bench = GpsBench(FACTORY["MTK3339"].changed(restarts=COLD), NOON, {"gps_settle_s": 35}).run_to(80)
    assert bench.good_throughout(77, 80) and not bench.wrong


@pytest.mark.parametrize("name", ["MTK3339", "NEO-6M"])
def test_gps_settle_s_ends_13_minutes_after_the_first_fix_however_late_the_correction(name):
    module = FACTORY[name].changed(restarts=(Restart(-5, 8, 700),))
    bench = GpsBench(module, NOON, {"gps_settle_s": 780}).run_to(795)
    assert 788 < bench.first_good_s < 792 and bench.good_throughout(792, 795) and not bench.wrong


def test_gps_settle_s_starts_again_when_the_receiver_does():
    module = FACTORY["MTK3339"].changed(restarts=(Restart(-5, 2, 10), Restart(20, 24, 50)))
    bench = GpsBench(module, NOON, {"gps_settle_s": 30}).run_to(60)
    assert bench.first_good_s > 54 and bench.good_throughout(58, 60) and not bench.wrong


@pytest.mark.parametrize("name", FACTORY)
def test_a_module_that_restarts_alone_is_trimmed_again_and_not_believed(name):
    module = FACTORY[name].changed(restarts=(Restart(15, 20, 40),))
    bench = GpsBench(module, NOON, start_s=-found_s(module)).run_to(50)
    assert bench.good_throughout(10, 15) and bench.good_throughout(43, 50) and not bench.wrong


@pytest.mark.parametrize("name", ["NEO-6M", "M10", "MTK3339"])
def test_without_the_wire_or_the_commands_a_line_with_room_still_synchronises(name):
    deaf, unasked = FACTORY[name].changed(wired=False), FACTORY[name].changed()
    assert GpsBench(deaf, NOON).run_to(12).good_throughout(10, 12)
    assert GpsBench(unasked, NOON, {"gps_commands": False}).run_to(12).good_throughout(10, 12)
    assert not unasked.heard


def test_a_mediatek_is_trimmed_only_if_its_line_is_crowded():
    module = FACTORY["MTK3339"].changed(fixes_hz=5, jitter_s=0.05, every={})
    assert GpsBench(module, NOON).run_to(20).good_throughout(15, 20)
    assert any(command.startswith(b"$PMTK314") for command in module.heard)


def test_a_module_that_is_swapped_for_one_at_another_rate_is_found_again():
    module = FACTORY["M10"].changed()
    bench = GpsBench(module, NOON).run_to(10)
    module.baud = bench.world.gps_baud = 4800
    assert bench.gps.status()["gps_baud"] == 38400
    assert bench.run_to(40).gps.status()["gps_baud"] == 4800 and not bench.wrong


def test_a_receiver_that_returns_at_the_usual_rate_is_not_searched_for_however_its_first_bytes_fall():
    """The board starts 20 ms later each time, so some first sentence lies across the end of a try."""
    for start_ms in range(0, 1000, 20):
        module = FACTORY["NEO-6M"].changed(silences=((-9, 3),), jitter_s=0)
        bench = GpsBench(module, NOON, start_s=-start_ms / 1000).run_to(4.5)
        assert bench.gps.status()["gps_baud"] == 9600, start_ms


@pytest.mark.parametrize("delay_s", [0.03, 0.12, 0.5])
@pytest.mark.parametrize("inverted, edge", [(True, "rising"), (False, "falling")])
def test_the_wrong_edge_of_the_pulse_is_flagged(inverted, edge, delay_s):
    module = FACTORY["NEO-6M"].changed(delay_s=delay_s)
    bench = GpsBench(module, NOON, {"pps_edge": edge}, pps_pulse_s=0.1, pps_inverted=inverted).run_to(15)
    assert not any(verdict.good for verdict in bench.verdicts)
    assert bench.gps.status()["gps_doubt"] == "inverted"


def test_an_inverted_pulse_serves_with_its_falling_edge():
    Day(1, settings={"pps_edge": "falling"}, pps_pulse_s=0.1, pps_inverted=True).check(good=[(0, 0.9)])


def test_a_square_wave_is_not_taken_for_an_inverted_pulse():
    bench = GpsBench(Script(120, lambda n: say("RMC", NOON + n)), NOON, pps_pulse_s=0.5).run_to(120)
    assert bench.good_throughout(5, 120)


@pytest.mark.slow
def test_each_kind_of_fault_in_the_soak_is_met():
    assert soak(1000, seed=1) == []
