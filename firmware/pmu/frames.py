"""IEEE C37.118.2-2011 data frames, made in place from the meter's words."""

import math
from array import array
from struct import pack_into

import micropython
from micropython import const

from pmu.readout import Readout, Units
from pmu.spec import (
    BODY_AT,
    CRC_BYTES,
    FRACSEC_AT,
    PHASORS,
    PHUNIT_V,
    SCALARS,
    SLOT_FREQ,
    SLOT_PHASORS,
    SLOT_POLAR,
    SOC_AT,
    SYNC_DATA,
    VALUES_AT,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from micropython import ptr8, ptr32

_ROTATIONS = const(22)  # the last is 5e-7 rad, a float32's step near pi
_CORDIC_GAIN = const(1.6467602581210656)  # the product of each rotation's 1 / cos
_LARGEST_WORD = const(32767)  # 0x8000 means absent, so a value that is too large stops short of it
_LARGEST_MAGNITUDE = const(65535)
# An angle's word, as bits after the point: of a radian in floats, and of 0.1 mrad in integers.
_FLOAT_ANGLE_BITS = const(28)
_INTEGER_ANGLE_BITS = const(14)
# A float32: its mantissa's bits without the hidden one, and the exponent of 1.
_MANTISSA_BITS = const(23)
_EXPONENT_OF_1 = const(127)
_TOP_BIT = const(29)  # of a normalised word: the highest that a small integer has


@micropython.viper
def stamp(frame: ptr8, soc: int, fracsec: int, stat: int) -> int:
    """`fracsec` has the time quality in its top byte."""
    for byte in range(4):
        frame[SOC_AT + byte] = (soc >> 24 - 8 * byte) & 0xFF
        frame[FRACSEC_AT + byte] = (fracsec >> 24 - 8 * byte) & 0xFF
    frame[BODY_AT] = stat >> 8
    frame[BODY_AT + 1] = stat & 0xFF
    return 0


@micropython.viper
def to_polar(words: ptr32, angles: ptr32, numbers: int) -> int:
    """CORDIC: turn each phasor onto the real axis. `angles` holds each rotation's, and then pi."""
    for at in range(0, numbers, 2):
        x = words[SLOT_PHASORS + at]
        y = words[SLOT_PHASORS + at + 1]
        angle = 0
        if x < 0:
            angle = angles[_ROTATIONS] if y >= 0 else 0 - angles[_ROTATIONS]
            x = 0 - x
            y = 0 - y
        for shift in range(_ROTATIONS):
            across = x >> shift
            if y >= 0:
                x += y >> shift
                y -= across
                angle += angles[shift]
            else:
                x += (0 - y) >> shift
                y += across
                angle -= angles[shift]
        words[SLOT_POLAR + at] = x
        words[SLOT_POLAR + at + 1] = angle if x else 0
    return 0


@micropython.viper
def put_numbers(frame: ptr8, words: ptr32, layout: ptr32, block_exponent: int) -> int:
    """Write words as big-endian numbers.

    `layout` has four words for each: its slot, its own exponent, how often the block's adds to that, and
    the largest integer, or 0 for a float. A slot of 0 ends it.
    """
    at = VALUES_AT
    entry = 0
    while layout[entry]:
        size = words[layout[entry]]
        exponent = layout[entry + 1] + layout[entry + 2] * block_exponent
        largest = layout[entry + 3]
        entry += 4
        sign = -1 if size < 0 else 1
        size *= sign
        if largest:
            low = ((size >> (-1 - exponent)) + 1) >> 1 if exponent > -32 else 0
            low = sign * (low if low < largest else largest)
        else:
            high = low = 0
            if size:
                while size < 1 << _TOP_BIT:
                    size += size
                    exponent -= 1
                low = ((size >> _TOP_BIT - _MANTISSA_BITS - 1) + 1) >> 1
                # The hidden bit adds the last 1 to the exponent, and rounding may carry into it.
                high = (low >> 16) + ((exponent + (_TOP_BIT + _EXPONENT_OF_1 - 1)) << _MANTISSA_BITS - 16)
                high |= sign & 0x8000
            frame[at] = high >> 8
            frame[at + 1] = high & 0xFF
            at += 2
        frame[at] = (low >> 8) & 0xFF
        frame[at + 1] = low & 0xFF
        at += 2
    return 0


class Encoder:
    """`frame` is the last data frame, which the next overwrites. The link seals it."""

    def __init__(self, settings: "dict[str, Any]", frame_bytes: int, largest_rms_v: float) -> None:
        self._floats = floats = settings["numbers"] == "float"
        self._numbers = 2 * len(PHASORS[settings["inputs"]])
        self._angles = None
        polar = settings["phasors"] == "polar"
        self.phunit = int(largest_rms_v / PHUNIT_V / (_LARGEST_MAGNITUDE if polar else _LARGEST_WORD)) + 1
        per_v = 1.0 if floats else 1 / (self.phunit * PHUNIT_V)
        if polar:
            per_v /= _CORDIC_GAIN
            per_rad = 1 << _FLOAT_ANGLE_BITS if floats else 10_000 << _INTEGER_ANGLE_BITS
            angles_rad = [math.atan(0.5**shift) for shift in range(_ROTATIONS)] + [math.pi]
            self._angles = array("i", [round(angle_rad * per_rad) for angle_rad in angles_rad])
        self.units = Units(per_v) if floats else Units(per_v, 1000, 100, settings["nominal_hz"])
        self.frame = bytearray(frame_bytes)
        pack_into(">HHH", self.frame, 0, SYNC_DATA, frame_bytes, settings["idcode"])

    def lay_out(self, readout: Readout) -> None:
        """Call once, before there is data."""
        scales, integers = readout.scales, not self._floats
        layout: list[int] = []
        for number in range(self._numbers):
            if not self._angles:
                layout += (SLOT_PHASORS + number, scales[number // 2], 1, integers * _LARGEST_WORD)
            elif number % 2:
                bits = _INTEGER_ANGLE_BITS if integers else _FLOAT_ANGLE_BITS
                layout += (SLOT_POLAR + number, -bits, 0, integers * _LARGEST_WORD)
            else:
                layout += (SLOT_POLAR + number, scales[number // 2], 1, integers * _LARGEST_MAGNITUDE)
        for scalar in range(SCALARS):
            layout += (SLOT_FREQ + scalar, scales[scalar - SCALARS], 0, integers * _LARGEST_WORD)
        self._readout, self._layout = readout, array("i", layout + [0])

    def fill(self, present: bool) -> None:
        if not present:
            number = b"\x7f\xc0\x00\x00" if self._floats else b"\x80\x00"  # NaN
            self.frame[VALUES_AT:-CRC_BYTES] = number * (self._numbers + SCALARS)
            return
        words = self._readout.words
        if self._angles:
            to_polar(words, self._angles, self._numbers)
        put_numbers(self.frame, words, self._layout, self._readout.exponent)
