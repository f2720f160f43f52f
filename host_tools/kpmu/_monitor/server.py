"""What the outputs share: a server's address, whose secrets are never shown, and how far sending has got."""

import os
from bisect import bisect_left, bisect_right
from dataclasses import dataclass, field
from typing import Protocol
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from kpmu._errors import KpmuError
from kpmu._store import Store

TIMEOUT_S = 10.0
_PUBLIC_PARAMETERS = ("db", "rp", "org", "bucket")


class Server:
    """`name` is that of the option and the environment's variables. `ports` has each scheme's default."""

    def __init__(self, url: str, name: str, ports: dict[str, int], example: str) -> None:
        variable = f"KPMU_{name.upper()}_"
        try:
            parts = urlsplit(url)
            self.host, self.port = parts.hostname or "", parts.port or ports[parts.scheme]
            # A password with a bare /, ? or # is taken for a path, and would be shown as one.
            if (
                not self.host
                or parts.scheme not in ports
                or parts.fragment
                or "@" in parts.path + parts.query
            ):
                raise ValueError
        except (ValueError, KeyError):
            raise KpmuError(
                f"--{name} needs an address such as {example}; give a password in {variable}PASSWORD,"
                " and write any other @ or # in the address as %40 or %23"
            ) from None
        self.secure, self.path, self.query = (
            parts.scheme.endswith("s"),
            parts.path,
            dict(parse_qsl(parts.query)),
        )
        self.user = unquote(parts.username or "") or os.environ.get(variable + "USER", "")
        self.password = unquote(parts.password or "") or os.environ.get(variable + "PASSWORD", "")
        self.token = os.environ.get(variable + "TOKEN", "").strip()
        public = {key: value for key, value in self.query.items() if key in _PUBLIC_PARAMETERS}
        address = parts.netloc.rpartition("@")[2]
        self.shown = f"{parts.scheme}://{address}{self.path}" + f"?{urlencode(public)}" * bool(public)
        self.secrets = [self.password, self.token, *(self.query.get(key, "") for key in ("p", "token"))]

    def without_secrets(self, text: str) -> str:
        """A server's complaint may quote what it was sent."""
        for secret in filter(None, self.secrets):
            for form in (secret, quote(secret, safe=""), repr(secret)[1:-1]):
                text = text.replace(form, "***")
        return text


@dataclass
class Progress:
    events: int = 0  # the number of the last one sent
    # By IDCODE: the start and the end of each stretch of time that has been sent, in order, in microseconds.
    frames: dict[int, list[int]] = field(default_factory=dict)

    def mark(self, idcode: int, start_us: int, end_us: int, sent: bool) -> None:
        edges = self.frames.setdefault(idcode, [])
        before, after = bisect_left(edges, start_us), bisect_right(edges, end_us)
        # A time that has been sent has an odd number of edges before it.
        edges[before:after] = [us for us, count in ((start_us, before), (end_us, after)) if count % 2 != sent]

    def unsent(self, idcode: int, end_us: int) -> list[tuple[int, int]]:
        """The stretches before `end_us`."""
        edges = [0, *(us for us in self.frames.get(idcode, ()) if us < end_us), end_us]
        return [*zip(edges[::2], edges[1::2], strict=False)]


class Output(Protocol):
    name: str
    server: Server
    wants_history: bool  # a new server is sent the events that the store already has

    def send(self, store: Store, progress: Progress, final: bool) -> bool:
        """Sends what is new, or a part of it, and says whether there is more. Raises if it cannot."""

    def close(self) -> None: ...
