"""Frames other than data, for `Link.reply` to finish."""

import json
from io import StringIO
from struct import pack

from micropython import const

from pmu.spec import BODY_AT, CRC_BYTES, EXTENDED, SERVICE_PREFIX, SYNC_COMMAND

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_ITEMS_A_SLICE = const(3)


def framed(sync: int, body: bytes) -> bytearray:
    return bytearray(pack(">H", sync) + bytes(BODY_AT - 2) + body + bytes(CRC_BYTES))


def message(kind: bytes, body: bytes) -> bytearray:
    """One of kpmu's own: docs/messages.md."""
    return framed(SYNC_COMMAND, pack(">H", EXTENDED) + SERVICE_PREFIX + kind + body)


def _print_json(value: "Any", text: StringIO) -> "Iterator[int]":
    """A float alone can take 2 ms to print, so each begins a slice."""
    if not value or not isinstance(value, (dict, list)):
        json.dump(value, text)
        return
    named = isinstance(value, dict)
    for index, key in enumerate(value):
        item = value[key] if named else key
        if isinstance(item, float) or index % _ITEMS_A_SLICE == 0:
            yield 0
        before = "," if index else "{" if named else "["
        text.write('%s"%s":' % (before, key) if named else before)
        yield from _print_json(item, text)
    text.write("}" if named else "]")


def json_message(kind: bytes, report: "dict[str, Any]") -> "Any":
    """Slices of a job, which end by returning the message."""
    text = StringIO()
    yield from _print_json(report, text)
    yield 0
    return message(kind, text.getvalue().encode())
