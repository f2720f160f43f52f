"""What is wrong at the moment: said once on the terminal, and shown on the page for as long as it lasts."""

import re
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from kpmu._errors import KpmuError

_DIGITS = re.compile(r"\d+")
_FULL_BYTES = 4 << 20
_STEADY_S = 3  # a disk that is nearly full takes some writes and refuses others


class Health:
    def __init__(self, folder: Path, notify: Callable[[str], None]) -> None:
        self.notify = notify
        self.notify_once = cache(notify)
        self._folder = folder
        self._lock = threading.RLock()
        self._problems: dict[str, str] = {}
        self._failing: set[str] = set()
        self._failed_at = 0.0

    def problems(self) -> list[str]:
        with self._lock:
            return list(self._problems.values())

    def report(self, topic: str, text: str) -> None:
        with self._lock:
            # A count that grows with each try is no news.
            if _DIGITS.sub("", self._problems.get(topic, "")) != _DIGITS.sub("", text):
                self.notify(text)
            self._problems[topic] = text

    def clear(self, topic: str, news: str = "") -> None:
        with self._lock:
            if self._problems.pop(topic, None) and news:
                self.notify(news)

    def writes(self, job: str, write: Callable[[], None]) -> bool:
        """Whether `write` worked. However many jobs fail, and however often, there is one message."""
        try:
            write()
        except (sqlite3.OperationalError, OSError, KpmuError) as error:
            with self._lock:
                self._failing.add(job)
                self._failed_at = time.monotonic()
                if "store" not in self._problems:
                    self.report("store", self._cause(error))
            return False
        with self._lock:
            self._failing.discard(job)
            if not self._failing and time.monotonic() - self._failed_at > _STEADY_S:
                self.clear("store", f"recording to {self._folder} has resumed")
        return True

    def disk_is_full(self) -> bool:
        return self._folder.is_dir() and shutil.disk_usage(self._folder).free < _FULL_BYTES

    def _cause(self, error: Exception) -> str:
        if self.disk_is_full():
            return (
                f"the disk that holds {self._folder} is full; recording resumes when there is room,"
                " so free some space, or restart with --max-gb or --keep-days"
            )
        return (
            f"cannot write to {self._folder} ({getattr(error, 'strerror', None) or error}); recording resumes"
            " when it can, so check the disk, its free space and its permissions"
        )
