"""Readies the heap for streaming. The firmware is right without this, but larger and slower."""

import gc
import sys

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_STATE_WORDS = const(18)  # the Taylor filter's, the largest thing that a step allocates
_OPEN_WORDS = const(256)  # a gap this large is open heap, and is never plugged
_ROOMY_BYTES = const(48_000)  # with so much free, the heap can do without its gaps
_REOPENED_GAPS = const(40)  # left by what start-up made and streaming has since replaced
_LATE_ROUNDS = const(3)
_plugs: "Any" = None
_late_rounds = 0  # the collections after which plugs are still kept


def forget_start_up() -> None:
    """Constructors and `start` methods are a tenth of the code. None can be called again, until a reset."""
    for name, module in sys.modules.items():
        if name.startswith("pmu.") or getattr(module, "__file__", "").endswith(".mpy"):
            for value in module.__dict__.values():
                for method in ("__init__", "start", "lay_out") if isinstance(value, type) else ():
                    if method in value.__dict__:
                        setattr(value, method, None)


def _fill(sizes_words: "tuple[int, ...]") -> int:
    """Fill the heap with each size in turn: garbage, but plugs of 1 word. Returns the last size's count."""
    global _plugs
    gc.collect()
    filler = (None,)
    try:
        gc.disable()
        for words in sizes_words:
            count = 0
            try:
                while True:
                    if words > 1:
                        filler * words
                    else:
                        _plugs = (_plugs,)
                    count += 1
            except MemoryError:
                pass
    finally:  # even at a Ctrl-C, or the REPL would have no heap
        gc.enable()
    return count


def plug_gaps() -> None:
    """Each allocation searches past the gaps that are too small for it, and start-up leaves hundreds.

    The larger ones fill again after each collection, which delays a few frames by up to 0.5 ms. So those
    are plugged too, unless the heap needs them.
    """
    global _plugs, _late_rounds
    if sys.platform == "webassembly":  # its heap grows, and would never fill
        return
    filler, sizes_words = [None], (4 * _OPEN_WORDS, _OPEN_WORDS, _STATE_WORDS)  # the first is for speed
    gc.collect()
    if gc.mem_free() > _ROOMY_BYTES:  # type: ignore[attr-defined]
        _late_rounds = _LATE_ROUNDS
        count = _fill(sizes_words)
        gc.collect()
        for _ in range(count):
            plug = filler * _STATE_WORDS
            plug[0], _plugs = _plugs, plug
    _fill(sizes_words + (1,))
    for _ in range(_STATE_WORDS // 4):  # one at the heap's far end would make every collection sweep it all
        _plugs = _plugs and _plugs[0]


def collect() -> None:
    """Then use up the first gaps, so that the next frame need not search past them."""
    global _plugs, _late_rounds
    gc.collect()
    plugs = _plugs
    for _ in range(_REOPENED_GAPS):
        plugs = (plugs,)
    if _late_rounds:
        _plugs, _late_rounds = plugs, _late_rounds - 1
