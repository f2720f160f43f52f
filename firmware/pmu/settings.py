"""The board's settings: one versioned JSON file. The host tools validate with this same module."""

import json

from pmu.spec import (
    BAUDS,
    BYTE_BITS,
    CRC_BYTES,
    DEFAULT_BAUD,
    LINK_SHARE,
    NUMBER_BYTES,
    OPTIONAL_RATES_FPS,
    PHASES,
    PHASORS,
    RATES_FPS,
    SCALARS,
    VALUES_AT,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

FILE = "settings.json"
FORMAT_VERSION = 2

_EITHER = (True, False)
# Each setting's default, and what it may be: one of a tuple, within a list's two bounds, or None if it has a
# check of its own.
RULES: "dict[str, tuple[Any, Any]]" = {
    "version": (FORMAT_VERSION, (1, FORMAT_VERSION)),
    "nominal_hz": (50, (50, 60)),
    "rate_fps": (50, None),
    "class": ("P", ("P", "M")),
    "inputs": ("ABC", ("ABC", "A")),
    "idcode": (1, [1, 65534]),
    "station": ("KPMU", None),
    "numbers": ("float", ("float", "integer")),
    "phasors": ("polar", ("polar", "rectangular")),
    "full_scale_v": (1.65, [0.001, 10_000_000]),
    "ratio": ([1.0, 1.0, 1.0], [0.001, 1_000_000]),
    "gain": ([1.0, 1.0, 1.0], [0.5, 2]),
    "phase_deg": ([0.0, 0.0, 0.0], [-180, 180]),
    "filter_delay_us": (0.0, [0, 1000]),
    "linearise": (True, _EITHER),
    "legacy_scale": (False, _EITHER),
    "link": ("uart", ("uart", "usb")),
    "baud": (DEFAULT_BAUD, BAUDS),
    "autostart": (True, _EITHER),
    "gps_baud": ("auto", ("auto", 4800) + BAUDS),
    "gps_commands": (True, _EITHER),
    "pps_edge": ("rising", ("rising", "falling")),
    "gps_settle_s": (0, [0, 3600]),
    "earliest_date": ("2019-04-07", None),
    "watchdog": (True, _EITHER),
}
DEFAULTS = {name: rule[0] for name, rule in RULES.items()}

# What a file of version 1 means by leaving a setting out, where a new board's default differs.
_VERSION_1_DEFAULTS = {"legacy_scale": True, "gps_baud": 9600}

_LARGEST_BYTES = 4096
_LARGEST_INTEGER_V = 5_000_000  # PHUNIT has 24 bits of 10 uV a count


class SettingsError(ValueError):
    pass


def data_frame_bytes(settings: "dict[str, Any]") -> int:
    numbers = 2 * len(PHASORS[settings["inputs"]]) + SCALARS
    return VALUES_AT + numbers * NUMBER_BYTES[settings["numbers"]] + CRC_BYTES


def largest_rms_v(settings: "dict[str, Any]") -> float:
    """The largest phasor that an input can give: a square wave at full scale has 0.9 of its peak."""
    return settings["full_scale_v"] * max(settings["ratio"][c] * settings["gain"][c] for c in range(PHASES))


def _check_date(text: object) -> None:
    parts = text.split("-") if isinstance(text, str) else []
    if [len(part) for part in parts] == [4, 2, 2] and all(c in "0123456789" for c in "".join(parts)):
        year, month, day = (int(part) for part in parts)
        days = (31, 28 if year % 4 else 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
        if 1980 <= year <= 2079 and 1 <= month <= 12 and 1 <= day <= days[month - 1]:
            return
    raise SettingsError("earliest_date is %r; give a date from 1980 to 2079, as 2019-04-07" % (text,))


def _check_choice(name: str, value: object, choices: "tuple[Any, ...]", when: str = "") -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        listed = ", ".join(json.dumps(choice) for choice in choices)
        raise SettingsError("%s is %s; %suse one of %s" % (name, json.dumps(value), when, listed))


def _check_range(name: str, value: "Any") -> None:
    default, (low, high) = RULES[name]
    kind, types = ("a whole number", (int,)) if isinstance(default, int) else ("a number", (int, float))
    numbers = [value]
    if isinstance(default, list):
        kind, numbers = "three numbers", value if type(value) is list and len(value) == PHASES else [None]
    if not all(type(number) in types and low <= number <= high for number in numbers):
        raise SettingsError("%s is %s; give %s from %s to %s" % (name, json.dumps(value), kind, low, high))


def _check_rate(rate_fps: object, nominal_hz: int, performance_class: str) -> None:
    rates_fps: tuple[int, ...] = RATES_FPS[nominal_hz]
    if performance_class == "M":
        rates_fps += OPTIONAL_RATES_FPS[nominal_hz]
    elif rate_fps in OPTIONAL_RATES_FPS[nominal_hz]:
        raise SettingsError(
            "class P has no rate_fps %s, since half its window is longer than the two frames of latency"
            " that the standard allows; use class M, or rate_fps %d" % (rate_fps, nominal_hz)
        )
    _check_choice("rate_fps", rate_fps, rates_fps, "at %d Hz " % nominal_hz)


def _check_link(settings: "dict[str, Any]") -> None:
    needed_baud = data_frame_bytes(settings) * BYTE_BITS * settings["rate_fps"] / LINK_SHARE
    if settings["link"] == "uart" and settings["baud"] < needed_baud:
        enough = min(baud for baud in BAUDS if baud >= needed_baud)
        raise SettingsError(
            "baud %d is too low for %d frames/s; use %d or more, or lower rate_fps"
            % (settings["baud"], settings["rate_fps"], enough)
        )


def validate(given: object) -> "dict[str, Any]":
    """Complete `given` and bring it to this version, or raise SettingsError with the cause and the cure."""
    if not isinstance(given, dict):
        raise SettingsError("the settings are not a JSON object; write them again with kpmu config")
    settings = dict(DEFAULTS)
    if given.get("version") == 1:
        settings.update(_VERSION_1_DEFAULTS)
    settings.update(given)
    if type(settings["version"]) is int and settings["version"] > FORMAT_VERSION:
        raise SettingsError(
            "the settings have version %r and this release reads version %d; upgrade kpmu"
            % (settings["version"], FORMAT_VERSION)
        )
    for name in given:
        if name not in DEFAULTS:
            raise SettingsError("there is no setting %r; use one of %s" % (name, ", ".join(sorted(DEFAULTS))))
    for name, (_, allowed) in RULES.items():
        if isinstance(allowed, tuple):
            _check_choice(name, settings[name], allowed)
        elif allowed:
            _check_range(name, settings[name])
    settings["version"] = FORMAT_VERSION
    settings["rate_fps"] = given.get("rate_fps", settings["nominal_hz"])
    _check_rate(settings["rate_fps"], settings["nominal_hz"], settings["class"])
    station = settings["station"]
    if not (isinstance(station, str) and 0 < len(station) <= 16 and all(" " <= c <= "~" for c in station)):
        raise SettingsError("station is %r; give 1 to 16 printable ASCII characters" % (station,))
    _check_date(settings["earliest_date"])
    if settings["numbers"] == "integer" and largest_rms_v(settings) > _LARGEST_INTEGER_V:
        raise SettingsError("full_scale_v times ratio is too large for integer frames; set numbers to float")
    _check_link(settings)
    return settings


def versioned(given: "Any") -> "Any":
    """A file's contents. One that names no version is of version 1, which did not ask for it."""
    if isinstance(given, dict):
        given.setdefault("version", 1)
    return given


def parse(data: bytes) -> "dict[str, Any]":
    """The settings in a file's bytes, as any editor saves them."""
    text = data.lstrip(b"\xef\xbb\xbf\xfe\xff")  # a byte-order mark
    if 2 * text.count(b"\0") == len(text) and b"\0\0" not in text:  # ASCII as UTF-16
        text = text.replace(b"\0", b"")
    try:
        if len(data) <= _LARGEST_BYTES:
            return validate(versioned(json.loads(text.decode())))
    except SettingsError:
        raise
    except (ValueError, RuntimeError):  # the second is for nesting too deep
        pass
    raise SettingsError("%s is damaged; write it again with kpmu config" % FILE)


def load() -> "dict[str, Any]":
    try:
        with open(FILE, "rb") as file:
            data = file.read(_LARGEST_BYTES + 1)
    except OSError:
        raise SettingsError("%s is missing; run kpmu flash" % FILE)
    return parse(data)
