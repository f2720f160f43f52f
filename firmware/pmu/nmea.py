"""From a receiver's bytes to the time that it tells, whether it has a fix, and its leap count.

These are the sentences that are read. The numbers count fields from the name, which is field 0.

    RMC      1 hhmmss.ss, 2 status, 9 ddmmyy, 12 mode
    ZDA      1 hhmmss.ss, 2 dd, 3 mm, 4 yyyy
    GGA      1 hhmmss.ss, 6 quality, 7 satellites in use
    GNS      1 hhmmss.ss, 6 a mode for each constellation, 7 satellites in use
    GLL      5 hhmmss.ss, 6 status, 7 mode
    PUBX,04  6 u-blox's leap count, as 18, or as 15D while it is the default
    PMTK557  1 MediaTek's leap count, as 18.0

CASIC receivers tell about their leap count only in a binary message: see `_find_timeutc`.
"""

from array import array

import micropython
from micropython import const

from pmu.spec import SCAN_HZ

TYPE_CHECKING = False
if TYPE_CHECKING:
    from micropython import ptr8, ptr32

_SPACE = const(32)
_TILDE = const(126)
_DOLLAR = const(36)
_STAR = const(42)
_COMMA = const(44)
_ZERO = const(48)
_MAKERS_OWN = const(80)  # P, in place of a talker such as GP

# The line buffer: what follows the dollar sign, then its length, then where each field starts.
_LONGEST_BYTES = const(120)  # the standard says 82; receivers exceed it
_FIELDS = const(13)  # RMC's mode is the last that is read
_STARTS = const(_LONGEST_BYTES)

# The kinds of message. A sentence's kind is known by the four bytes that follow its talker.
_NAMES = const(b"RMC,ZDA,GGA,GNS,GLL,X,04K557")
_RMC = const(0)
_ZDA = const(1)
_GGA = const(2)
_GNS = const(3)
_GLL = const(4)
PUBX_04 = const(5)
PMTK557 = const(6)
_KINDS = const(7)  # of sentence
_TIMEUTC = const(7)

# What the two viper functions keep between calls is in one array of words, which starts with those names.
_AT = const(7)  # the next byte of the data
_END = const(8)
_LENGTH = const(9)  # of the line so far
_TAKEN = const(10)  # a bit for each kind that has come intact, and one more for all other kinds
_GOOD = const(11)  # counts of sentences
_BAD = const(12)
_RECENT = const(13)  # the last three bytes, the oldest lowest
_LEFT = const(14)  # bytes of a TIMEUTC message that are still to come
_SUM = const(15)
_FLAGS = const(16)
_WORDS = const(17)
_COUNT_MASK = const(0xFFFFFFF)

_NO_FIX_MODES = const(b"NEMS")  # not valid, dead reckoning, manual, simulated
_NO_FIX_QUALITIES = const(b",*068")  # GGA's: empty, none, dead reckoning, simulated
_OUTVOTED = const(32)  # sentences that report a fix, after which a GLL that denied it is taken to be off


def days_since_1970(year: int, month: int, day: int) -> int:
    """For 1901 to 2099, in which every fourth year is a leap year."""
    if month < 3:
        year, month = year - 1, month + 12
    return 1461 * year // 4 + (153 * (month - 3) + 2) // 5 + day - 719_484


@micropython.viper
def _frame(data: ptr8, line: ptr8, words: ptr32) -> int:
    """Take bytes until a wanted sentence is whole and intact. Returns its kind, or -1."""
    at = words[_AT]
    length = words[_LENGTH]
    found = -1
    while found < 0 and at < words[_END]:
        byte = data[at]
        at += 1
        if byte == _DOLLAR:
            length = 0
        elif length < _LONGEST_BYTES:
            line[length] = byte
            length += 1
            if length > 8 and line[length - 3] == _STAR:
                # The checksum is two hexadecimal digits, in which bit 6 marks a letter. XORed with every
                # byte before the star, it must come to 0.
                high = line[length - 2]
                check = ((high & 15) + 9 * (high >> 6) << 4) + (byte & 15) + 9 * (byte >> 6)
                field = 1
                index = 0
                while index < length - 3:
                    byte = line[index]
                    check ^= byte
                    if byte < _SPACE or byte > _TILDE:  # binary data matches one checksum in 256 by chance
                        check |= 0x100
                    index += 1
                    if byte == _COMMA and field < _FIELDS:
                        line[_STARTS + field] = index
                        field += 1
                line[_STARTS] = length
                for missing in range(field, _FIELDS):  # they count as empty
                    line[_STARTS + missing] = index
                index = 3 if line[0] == _MAKERS_OWN else 2
                name = line[index] | line[index + 1] << 8 | line[index + 2] << 16 | line[index + 3] << 24
                kind = 0
                while kind < _KINDS and words[kind] != name:
                    kind += 1
                if kind < _KINDS:
                    index = _BAD if check else _GOOD
                    words[index] = (words[index] + 1) & _COUNT_MASK
                if not check:
                    if kind < _KINDS and not words[_TAKEN] & 1 << kind:
                        found = kind
                    words[_TAKEN] = words[_TAKEN] | 1 << kind
                length = _LONGEST_BYTES  # so nothing is kept until the next dollar sign
    words[_AT] = at
    words[_LENGTH] = length
    return found


@micropython.viper
def _find_timeutc(data: ptr8, words: ptr32) -> int:
    """The flags of CASIC's NAV-TIMEUTC or NAV2-TIMEUTC, if an intact one ends in these bytes; else -1.

    Each is a series of little-endian 32-bit words: its length, class and ID; its payload, whose last word has
    the flags in its second byte; and the sum of all those. Three bytes of each word are enough to check.
    """
    recent = words[_RECENT]
    left = words[_LEFT]
    flags = -1
    for at in range(words[_END]):
        byte = data[at]
        if left:
            left -= 1
            if left == 0 and recent == words[_SUM] & 0xFFFFFF:
                flags = words[_FLAGS]
            elif left & 3 == 0:
                words[_SUM] = words[_SUM] + recent
                words[_FLAGS] = recent >> 8 & 0xFF
        elif (recent == 0x01_0018 and byte == 0x10) or (recent == 0x11_0014 and byte == 0x05):
            left = (recent & 0xFF) + 4
            words[_SUM] = recent
        recent = recent >> 8 | byte << 16
    words[_RECENT] = recent
    words[_LEFT] = left
    return flags


@micropython.viper
def _number(line: ptr8, at: int, digits: int) -> int:
    """-1 unless they are all digits."""
    value = 0
    for index in range(at, at + digits):
        digit = line[index] - _ZERO
        if digit < 0 or digit > 9:
            return -1
        value = 10 * value + digit
    return value


class NmeaReader:
    """Fill `data` and call `load`; then, until `frame` finds no more, `parse` what it found.

    It allocates nothing, and takes each kind of sentence once between calls of `renew`.
    """

    def __init__(self, read_bytes: int) -> None:
        self.data = bytearray(read_bytes)
        self._line = bytearray(_STARTS + _FIELDS)
        self._words = array("i", _NAMES + bytes(4 * (_WORDS - _KINDS)))
        self._timeutc_flags = -1  # of a message that waits to be parsed
        self.void = False  # the receiver says that it has no fix
        self.vouches = False  # the last time came with the receiver's word that it has one
        self._status_kinds = 0  # a bit for each kind that has ever said whether it has
        self._denying_kind = self._votes = 0  # the last to say that it has not, and sentences since
        self.leap_kind = -1  # of the message that last told about the leap count
        self.leap_s = -1  # that count, GPS time less UTC, if the message gave it
        self.leap_default = False  # the count may be the firmware's guess, and not the satellites'
        # The last time told. The second of the day is 86400 in a leap second.
        self.days: int | None = None
        self.day_s = self.fraction_scans = 0
        self.load(0, True)

    def load(self, count: int, after_gap: bool = False) -> None:
        words = self._words
        words[_AT], words[_END] = 0, count
        if after_gap:
            words[_LENGTH] = _LONGEST_BYTES
        self._timeutc_flags = _find_timeutc(self.data, words)

    def frame(self) -> int:
        """The kind of the next message that is wanted, or -1."""
        kind = _frame(self.data, self._line, self._words)
        return _TIMEUTC if kind < 0 and self._timeutc_flags >= 0 else kind

    def may_hide_loss(self) -> bool:
        """Some receivers admit a loss of the sky only in RMC, and some only in GGA. One has never come."""
        return not (self._status_kinds & 1 << _RMC and self._status_kinds & 1 << _GGA)

    def gll_is_spare(self) -> bool:
        """Another kind of sentence reports the fix too, and GLL has no denial to withdraw."""
        return self._status_kinds & ~(1 << _GLL) != 0 and not self.void

    def bytes_since(self) -> int:
        """How many have come since that sentence began, with its own."""
        return self._words[_END] - self._words[_AT] + self._line[_STARTS] + 1

    def renew(self) -> bool:
        """Want every kind again. True if any intact sentence has come since the last call."""
        heard, self._words[_TAKEN] = self._words[_TAKEN], 0
        return heard != 0

    def counts(self) -> "tuple[int, int]":
        """Of the wanted kinds: intact, and damaged."""
        return self._words[_GOOD], self._words[_BAD]

    def parse(self, kind: int) -> bool:
        """True if the message tells a time, and the receiver has a fix."""
        line = self._line
        if kind >= PUBX_04:
            self._read_leap(kind)
            return False
        if line[_STARTS + 1] != len("GPRMC,"):  # a maker's own sentence, such as PGRMC
            return False
        if kind != _ZDA:
            self._weigh_status(kind)
        self.vouches = kind != _ZDA or not self._status_kinds  # ZDA has no status, so it is the last resort
        at = line[_STARTS + (5 if kind == _GLL else 1)]
        time = _number(line, at, 6)
        if self.void or time < 0 or line[at + 6] not in b".,*":
            return False
        hour, minute, second = time // 10_000, time // 100 % 100, time % 100
        if hour > 23 or minute > 59 or (second > 59 and time != 235_960):
            return False
        hundredths = 0
        if line[at + 6] in b".":
            hundredths = max(_number(line, at + 7, 2), 10 * _number(line, at + 7, 1), 0)
        self.day_s = 3600 * hour + 60 * minute + second
        self.fraction_scans = hundredths * (SCAN_HZ // 100)
        self.days = self._date(kind) if kind <= _ZDA else None
        return True

    def _read_leap(self, kind: int) -> None:
        if kind == _TIMEUTC:  # bit 2 says that the count is valid, but not what it is
            self.leap_kind, self.leap_s, self.leap_default = kind, -1, not self._timeutc_flags & 4
            self._timeutc_flags = -1
            return
        at = self._line[_STARTS + (6 if kind == PUBX_04 else 1)]
        leap_s, after = _number(self._line, at, 2), self._line[at + 2]
        # In that field, a u-blox older than protocol 13.01 has the time of the week, as 216000.00 or 18.00.
        if leap_s >= 0 and after in (b"D,*" if kind == PUBX_04 else b".,*"):
            self.leap_kind, self.leap_s = kind, leap_s
            self.leap_default = kind == PMTK557 or after in b"D"  # MediaTek's does not say whence it came

    def _weigh_status(self, kind: int) -> None:
        """Sentences may disagree, so only the kind that denied the fix can withdraw the denial."""
        self._status_kinds |= 1 << kind
        self._votes += self.void
        if not self._has_fix(kind):
            self.void, self._denying_kind, self._votes = True, kind, 0
        elif kind == self._denying_kind or (self._denying_kind == _GLL and self._votes > _OUTVOTED):
            self.void = False

    def _has_fix(self, kind: int) -> bool:
        line = self._line
        status, seventh = line[_STARTS + (2 if kind == _RMC else 6)], line[_STARTS + 7]
        if kind in (_RMC, _GLL):
            mode = line[_STARTS + 12] if kind == _RMC else seventh
            return line[status] in b"A" and line[mode] not in _NO_FIX_MODES
        if line[seventh] == _ZERO and _number(line, seventh, 2) <= 0:
            return False  # no satellites, as 0 or 00: some receivers go on claiming a fix without any
        if kind == _GGA:
            return line[status] not in _NO_FIX_QUALITIES
        while line[status] in _NO_FIX_MODES:
            status += 1
        return line[status] not in b",*"

    def _date(self, kind: int) -> "int | None":
        """Days since 1970. A date is only ever paired with the time in its own sentence."""
        line = self._line
        if kind == _RMC:  # ddmmyy
            at = line[_STARTS + 9]
            step, end, year = 2, at + 6, _number(line, at, 6)
            if year >= 0:
                year = 1980 + (year + 20) % 100  # the last two of its six digits, as 1980 to 2079
        else:  # dd,mm,yyyy
            at = line[_STARTS + 2]
            step, end, year = 3, at + 10, _number(line, line[_STARTS + 4], 4)
        if not 1980 <= year <= 2099:
            return None
        day, month = _number(line, at, 2), _number(line, at + step, 2)
        if not (1 <= month <= 12 and day >= 1 and line[end] in b",*"):
            return None
        days = days_since_1970(year, month, day)
        return days if day < 29 or days < days_since_1970(year, month + 1, 1) else None
