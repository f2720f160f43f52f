"""The files of one recording: what form each has, their order, and which of them a range needs.

All this is told from the two ends of each file, so that a large folder is quickly looked through.
"""

import math
import os
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from kpmu._c37 import Batch, FrameError, Kind, parse_config, split
from kpmu._c37.timeline import FIRST_DATE_US, SECOND_US, time_us
from kpmu._csv_dialect import encoding_of
from kpmu._errors import KpmuError
from kpmu._reader.span import Span, unix_us
from kpmu._streams.pcap import CAPTURE_MAGICS, first_packet_us
from kpmu._streams.recorded import GZIP_MAGIC

STORE_DATABASE = "store.sqlite"
_END_BYTES, _SHORT_END_BYTES = 1 << 16, 1 << 10
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_IN_FOLDERS = re.compile(r"[^.].*\.((c37|pcap|pcapng)(\.gz)?|csv|parquet)", re.IGNORECASE)
_NAMED_BY_HOUR = re.compile(r"(?P<stem>.*)(?P<hour>\d{4}-\d\d-\d\dT\d\d)(_\d+)?(?P<suffix>\.[\w.]+)")
_ZONES_US = 14 * 3600 * SECOND_US
_LAST_NAMED_US = 10**11 * SECOND_US
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:?\d\d)?")
_ADJOINING_US = 110_000  # a period at the standard's lowest rate
_STEP_US = 60 * SECOND_US  # more than a clock is corrected by


class Form(IntEnum):
    """Of two copies of one part, the lower is read."""

    WIRE = 0  # a .c37 recording or a packet capture
    PARQUET = 1
    CSV = 2
    OTHER = 3  # its `batches` come from elsewhere


@dataclass
class Part:
    path: Path
    form: Form
    # The times of its first and last frames. A CSV or a capture may not tell.
    first_us: int | None = None
    last_us: int | None = None
    headless: bool = False  # a .c37 file that does not begin with a configuration
    named: bool = True  # by the user, rather than found in a folder
    batches: Callable[[Span], Iterator[Batch]] | None = None

    @property
    def date_us(self) -> int | None:
        """When it was recorded, if either end tells."""
        return next((us for us in (self.first_us, self.last_us) if us and us >= FIRST_DATE_US), None)


def _ends(path: Path, size: int) -> tuple[bytes, bytes]:
    with open(path, "rb", buffering=0) as file:
        head = file.read(size)
        file.seek(max(file.seek(0, os.SEEK_END) - size, 0) // 4 * 4)  # whole characters, in any encoding
        return head, file.read(size + 4)


def _wire_part(path: Path, head: bytes, tail: bytes) -> Part | None:
    """None if there is no frame. A part with no configuration of its own is dated to the second."""
    frames, time_base = split(head), 1 << 60
    configs = [each for each in frames if each.kind in (Kind.CFG1, Kind.CFG2, Kind.CFG3)]
    with suppress(FrameError, IndexError):
        time_base = parse_config(configs[0]).time_base
    data = [each for each in frames if each.kind == Kind.DATA][:1]
    data += [each for each in split(tail) if each.kind == Kind.DATA][-1:]
    part = Part(path, Form.WIRE, headless=not (configs and head.startswith(configs[0].raw)))
    for name, frame in zip(("first_us", "last_us"), data, strict=False):
        setattr(part, name, time_us(frame.soc, min(frame.fraction, time_base), time_base))
    return part if frames else None


def _csv_part(path: Path, head: bytes, tail: bytes) -> Part:
    encoding = encoding_of(head)
    marked_tail = head[:4] * encoding.startswith(("utf-16", "utf-32")) + tail
    lines = head.decode(encoding, "replace").partition("freq_hz")[2].splitlines()[1:]
    stamps_us = []
    for some in lines, marked_tail.decode(encoding, "replace").splitlines()[:0:-1]:
        with suppress(StopIteration, ValueError):
            stamps_us.append(unix_us(next(filter(None, map(_ISO_TIME.search, some)))[0]))
    if len(stamps_us) < 2:
        return Part(path, Form.CSV)
    if (
        len(first_two := [*filter(None, map(_ISO_TIME.search, lines))][:2]) == 2
        and first_two[0][0] > first_two[1][0]
    ):
        stamps_us.sort()  # newest first
    return Part(path, Form.CSV, stamps_us[0], stamps_us[1])


def _parquet_part(path: Path) -> Part:
    from kpmu._reader.parquet_file import group_spans_us  # pyarrow is slow to import

    spans = group_spans_us(path)
    if not spans or not all(isinstance(us, int) for span in spans for us in span):
        return Part(path, Form.PARQUET)
    return Part(
        path, Form.PARQUET, int(min(first for first, _ in spans)), int(max(last for _, last in spans))
    )


def _part(path: Path, size: int = _SHORT_END_BYTES) -> Part:
    """The content decides: a recording that is named like a table is still a recording."""
    head, tail = _ends(path, size)
    if head.startswith(b"PAR1"):
        return _parquet_part(path)
    if head.startswith(GZIP_MAGIC):
        with open(path, "rb") as file:
            head, tail = b"", b""
            with suppress(zlib.error):
                head = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(file.read(_END_BYTES), _END_BYTES)
    if head[:4] in CAPTURE_MAGICS:
        return Part(path, Form.WIRE, first_packet_us(head))
    part = _wire_part(path, head, tail)
    if part is None and tail:
        text = head.decode(encoding_of(head), "replace")
        if path.suffix.lower() in _TEXT_SUFFIXES or "freq_hz" in text:
            part = _csv_part(path, head, tail)
    if size < _END_BYTES and len(head) == size and (part is None or part.last_us is None):
        return _part(path, _END_BYTES)
    return part or Part(path, Form.WIRE, headless=True)


def is_wire(path: Path) -> bool:
    """False for a folder or a table."""
    return not (os.path.isdir(path) or (os.path.isfile(path) and _part(path).form != Form.WIRE))


def holds_frames(path: Path) -> bool:
    """False for a file that may be a waveform. A port, an address and a name that is wrong give True."""
    if not os.path.isfile(path):
        return True
    head, _ = _ends(path, _END_BYTES)
    if head.startswith((b"PAR1", GZIP_MAGIC, *CAPTURE_MAGICS)) or path.suffix.lower() == ".c37":
        return True
    return "freq_hz" in head.decode(encoding_of(head), "replace").lower() or len(split(head)) > 1


def _store_part(folder: Path, notify: Callable[[str], None]) -> Part:
    """The monitor's store knows its own files, and also holds frames that are in none yet."""
    from kpmu._store import Store  # it reads its files through this package

    def batches(span: Span) -> Iterator[Batch]:
        with Store(folder, notify) as store:
            yield from store.batches(None, *(int(us) if math.isfinite(us) else None for us in span))

    return Part(folder, Form.OTHER, batches=batches)


def _not_ruled_out(names: list[str], span: Span) -> list[str]:
    """Files that are named by the hour, as --split names them, need not all be opened.

    Each is taken to end before the next one of its series begins. Someone else may have named them, by any
    time zone, so those near the range are kept.
    """
    if not span.bounded or span.undated:
        return names
    earliest, latest = (
        str(np.datetime64(int(np.clip(us, 0, _LAST_NAMED_US)), "us"))[: len("2026-01-01T12")]
        for us in (span.start_us - _ZONES_US, span.end_us + _ZONES_US)
    )
    matches = {name: _NAMED_BY_HOUR.fullmatch(name) for name in names}
    first_hours: dict[tuple[str, ...], str] = {}  # of each series, the last that begins before the range
    for match in filter(None, matches.values()):
        if first_hours.get(match.group("stem", "suffix"), "") < match["hour"] < earliest:
            first_hours[match.group("stem", "suffix")] = match["hour"]
    return [
        name
        for name, match in matches.items()
        if not match or first_hours.get(match.group("stem", "suffix"), "") <= match["hour"] <= latest
    ]


def _in_folder(folder: Path, span: Span) -> list[Path]:
    paths: list[Path] = []
    any_found = False
    for parent, folders, names in os.walk(folder):
        folders[:] = [each for each in folders if not each.startswith(".")]
        names = [*filter(_IN_FOLDERS.fullmatch, names)]
        paths += filter(os.path.isfile, (Path(parent, each) for each in _not_ruled_out(names, span)))
        any_found |= bool(names)
    if not any_found:
        raise KpmuError(f"the folder {folder} has no .c37, .csv, .parquet or .pcap file; check its name")
    return paths


def _natural(part: Part) -> list[str | int]:
    """part2 comes before part10, and a.c37 before a_2.c37."""
    pieces = re.split(r"([0-9]+)", str(part.path))
    return [int(each) if index % 2 else each for index, each in enumerate(pieces)]


def _continues(before: Part, part: Part) -> bool:
    """Whether it follows the file before it by name, whatever its own date may say."""
    if part.date_us is None:
        return True
    step_us = None if part.first_us is None or before.last_us is None else part.first_us - before.last_us
    if step_us is not None and 0 < step_us <= _ADJOINING_US:
        return True
    if not part.headless or before.form != Form.WIRE:
        return False
    if step_us is None or -_STEP_US < step_us < 2 * SECOND_US:
        return True
    tail, head = _ends(before.path, _END_BYTES)[1], _ends(part.path, _END_BYTES)[0]
    return len(split(tail + head)) > len(split(tail)) + len(split(head))  # a frame is cut between them


def _in_order(parts: list[Part]) -> list[Part]:
    """By date. Files that continue each other stay together, since a clock may have stepped."""
    chains: list[list[Part]] = []
    for part in sorted(parts, key=_natural):
        if chains and _continues(chains[-1][-1], part):
            chains[-1].append(part)
        else:
            chains.append([part])
    chains.sort(key=lambda chain: next(filter(None, (each.date_us for each in chain)), 0))
    return [part for chain in chains for part in chain]


def _without_copies(parts: list[Part]) -> list[Part]:
    """`kpmu read --record a.c37 --csv a.csv` leaves the same frames under one name in two forms."""
    kept: dict[tuple[Path, str], list[Part]] = {}
    for part in sorted(parts, key=lambda each: each.form):
        namesakes = kept.setdefault((part.path.parent, Path(part.path.name.removesuffix(".gz")).stem), [])
        if not any(_overlap(each, part) for each in namesakes):
            namesakes.append(part)
    return [part for namesakes in kept.values() for part in namesakes]


def _overlap(one: Part, other: Part) -> bool:
    ends = [sorted(us for us in (each.first_us, each.last_us) if us is not None) for each in (one, other)]
    return all(ends) and ends[0][0] <= ends[1][-1] and ends[1][0] <= ends[0][-1]


def find_parts(sources: Sequence[Path], span: Span, notify: Callable[[str], None]) -> list[Part]:
    """The parts to read, in their order."""
    found: dict[str, Part] = {}
    for source in sources:
        if not source.is_dir():
            found[os.path.realpath(source)] = _part(source)
            continue
        if (source / STORE_DATABASE).is_file():
            found[os.path.realpath(source)] = _store_part(source, notify)
            continue
        for part in map(_part, _in_folder(source, span)):
            part.named = False
            if part.form == Form.CSV and part.first_us is None:
                notify(f"{part.path} is left out: it has no rows of frames with a date")
            else:
                found.setdefault(os.path.join(os.path.realpath(source), part.path.relative_to(source)), part)
    wholes: list[list[Part]] = []  # a part that was cut from the one before cannot be read without it
    for part in _in_order(_without_copies([*found.values()])):
        if not (part.headless and wholes):
            wholes.append([])
        wholes[-1].append(part)
    wanted = (
        whole for whole in wholes if not all(span.misses(each.first_us, each.last_us) for each in whole)
    )
    return [part for whole in wanted for part in whole]
