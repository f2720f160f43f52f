"""The replies that are made once, at start-up: configuration frames, the header and the settings."""

import json
import sys
from struct import pack

import ulab

from pmu.kernels import crc_ccitt
from pmu.messages import framed, message
from pmu.spec import (
    BYTE_BITS,
    INPUTS,
    LINK_SHARE,
    PASS_SAMPLES,
    PHASORS,
    PHUNIT_V,
    SAMPLE_HZ,
    SEND_CFG1,
    SEND_CFG2,
    SEND_CFG3,
    SEND_HEADER,
    SYNC_CFG1,
    SYNC_CFG2,
    SYNC_CFG3,
    SYNC_HEADER,
    TAP_HEAD_BYTES,
    TIME_BASE,
    VERSION,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from pmu.frames import Encoder

_ANALOG = "BANK_FREQ"
_COMPONENTS = {"VA": 4, "VB": 5, "VC": 6, "V1": 1}  # CFG-3's codes for the phases and the positive sequence
_ALL_FLOATS = 0b1110  # in FORMAT, whose bit 0 is for polar phasors
_NAME_BYTES = 16


def _padded(name: str) -> bytes:
    return name.encode() + b" " * (_NAME_BYTES - len(name))


def _counted(name: str) -> bytes:
    return bytes((len(name),)) + name.encode()


def _configurations(settings: "dict[str, Any]", phunit: int, window_us: int) -> "tuple[bytes, bytes]":
    """The bodies of CFG-2 and CFG-3."""
    floats, phasors = settings["numbers"] == "float", PHASORS[settings["inputs"]]
    names = phasors + (_ANALOG,)
    head = pack(">IH", TIME_BASE, 1)
    idcode = pack(">H", settings["idcode"])
    counts = pack(">4H", floats * _ALL_FLOATS | (settings["phasors"] == "polar"), len(phasors), 1, 0)
    # The board keeps no count of changes; a checksum of the settings changes when they do.
    described = repr(sorted(settings.items())).encode()
    changes = crc_ccitt(described, len(described))
    tail = pack(">3H", settings["nominal_hz"] == 50, changes, settings["rate_fps"])
    second = [head, _padded(settings["station"]), idcode, counts] + [_padded(name) for name in names]
    second += [pack(">I", 0 if floats else phunit) * len(phasors), pack(">I", 1), tail]
    scale_v, unknown = 1.0 if floats else phunit * PHUNIT_V, float("inf")
    third = [b"\0\0", head, _counted(settings["station"]), idcode, bytes(16), counts]  # no global PMU ID
    third += [_counted(name) for name in names]
    third += [pack(">HBBff", 0, _COMPONENTS[name], 0, scale_v, 0.0) for name in phasors]
    third += [
        pack(">ff", *((1.0, 0.0) if floats else (0.001, settings["nominal_hz"]))),
        pack(">3f", unknown, unknown, unknown),  # latitude, longitude and elevation
        settings["class"].encode(),
        pack(">ii", window_us, window_us // 2),
        tail,
    ]
    return b"".join(second), b"".join(third)


def runtime() -> str:
    return "MicroPython %d.%d.%d, ulab %s" % (sys.implementation.version[:3] + (ulab.__version__,))


def _header(board_name: str, performance_class: str, fault: str) -> bytes:
    text = "kpmu %s on %s, class %s. %s." % (VERSION, board_name, performance_class, runtime())
    return (text + " FAULT: " + fault if fault else text).encode()


def _tap_baud(settings: "dict[str, Any]", step_hz: int, frame_bytes: int) -> int:
    """What the link needs to carry the tap beside the data frames."""
    messages_hz = step_hz * (SAMPLE_HZ // (step_hz * PASS_SAMPLES) + 1)
    tap_bytes = 2 * INPUTS * SAMPLE_HZ + messages_hz * len(message(b"T", bytes(TAP_HEAD_BYTES)))
    return int((tap_bytes + frame_bytes * settings["rate_fps"]) * BYTE_BITS / LINK_SHARE)


def json_reply(kind: bytes, value: object) -> bytearray:
    return message(kind, json.dumps(value, separators=(",", ":")).encode())


def replies(
    settings: "dict[str, Any]", encoder: "Encoder", board_name: str, fault: str, step_hz: int, window_us: int
) -> "dict[int | bytes, bytearray]":
    """By command, or by the letter of an extended request. One for the tap is its refusal."""
    second, third = _configurations(settings, encoder.phunit, window_us)
    found: dict[int | bytes, bytearray] = {
        SEND_HEADER: framed(SYNC_HEADER, _header(board_name, settings["class"], fault)),
        SEND_CFG1: framed(SYNC_CFG1, second),
        SEND_CFG2: framed(SYNC_CFG2, second),
        SEND_CFG3: framed(SYNC_CFG3, third),
        b"C": json_reply(b"C", settings),
    }
    needed_baud = _tap_baud(settings, step_hz, len(encoder.frame))
    if settings["link"] == "uart" and settings["baud"] < needed_baud:  # the tap would crowd out data frames
        found[b"T"] = message(b"L", pack("<I", needed_baud))
    return found
