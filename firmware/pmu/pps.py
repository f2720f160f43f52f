"""Where each second starts on the scan count: locked to the receiver's pulse (PPS), or in holdover."""

from micropython import const

from pmu.hal import scans_between
from pmu.spec import SCAN_HZ, SCAN_MASK

UNKNOWN_S = 1e6  # the error bound of a time that may be anything
WORST_CRYSTAL = 300e-6

_OVERDUE_SCANS = const(64_640)  # 1.01 s
_GATE_S = const(4e-6)  # how far an edge may be from where it is expected
_RATE_GAIN = const(0.5)  # the share of an edge's surprise that is put down to the crystal's rate
# The terms of the error bound, which docs/timing.md explains.
_EDGE_ERROR_S = const(1e-6)
_RATE_ERROR = const(0.5e-6)
_DRIFT_PER_S = const(0.1e-6)
_RESTART_ERROR_S = const(100e-6)
_JITTER_S = const(0.2e-6)  # by which a good receiver's seconds differ in length
_NEW_RATE_S = const(780)  # a rate that has lasted so long is taken for the crystal's after all


class PpsClock:
    """The second numbered `second` starts at `scan` plus `fraction`. It runs free until PPS comes."""

    def __init__(self) -> None:
        self.second = self.scan = 0
        self.fraction = 0.0
        self.excess_scans = 0.0  # how many more than SCAN_HZ a true second has
        self.age_s = 0  # of the last edge that was believed, at `second`
        self.rejected = 0  # edges that were not believed
        self._ever_locked = False
        self._wander_s = 0.0  # the recent edges' worst surprise, for each second that they spanned
        self._unvouched_s = 0  # how long the receiver had not reported a fix, at the last believed edge
        self._restart_error_s = 0.0  # how far restarts of the converter may have moved the scans
        # A stray is an edge that was not believed: how many came in a row, and how far out the last was.
        self._strays, self._stray_error_s = 0, 0.0
        # The last edge, believed or not, and by how much it came over a nominal second after the one before.
        self._last_scan, self._last_fraction, self._last_excess_s = 0, 0.0, 0.0
        self._usual_excess_s, self._usual_second = 0.0, -10_000  # so long ago that any rate will be usual
        self.stepped = False  # the pulse has left its usual rate

    def locked(self) -> bool:
        """One missing edge is ridden through, unless another came in its place."""
        fresh = self.age_s == 0 or (self.age_s == 1 and not self._strays)
        return self._ever_locked and fresh and not self._restart_error_s

    def error_s(self) -> float:
        """A bound on the error of any instant up to the end of the present second."""
        return self._holdover_error_s() + (self._stray_error_s if self._strays and self.age_s else 0)

    def _holdover_error_s(self) -> float:
        if not self._ever_locked:
            return UNKNOWN_S
        span_s = self.age_s + self._unvouched_s + 1.0  # the receiver may have been in holdover itself
        rate_error = _RATE_ERROR + 2 * self._wander_s + (_DRIFT_PER_S + self._wander_s) * span_s / 2
        return _EDGE_ERROR_S + self._restart_error_s + min(rate_error, WORST_CRYSTAL) * span_s

    def second_at(self, scan: int) -> int:
        return self.second + scans_between(scan, self.scan) // SCAN_HZ

    def lose_phase(self) -> None:
        """The converter was restarted, so the scans no longer fall where they did."""
        self._restart_error_s += _RESTART_ERROR_S
        self._strays = 0

    def advance(self, now: int) -> bool:
        """Start, by dead reckoning, each second whose edge is overdue. True if there was one."""
        before = self.second
        while scans_between(now, self.scan) >= _OVERDUE_SCANS:
            whole, self.fraction = divmod(self.fraction + self.excess_scans, 1)
            self.scan = (self.scan + SCAN_HZ + int(whole)) & SCAN_MASK
            self.second += 1
            self.age_s += 1
            if scans_between(now, self._last_scan) > 2 * SCAN_HZ:
                self._strays = 0
        return self.second != before

    def _watch_rate(self, excess_s: float, repeated: bool) -> None:
        """A crystal's rate changes gradually. A receiver's may step, as it loses the satellites."""
        since_s, change_s = self.second - self._usual_second, excess_s - self._usual_excess_s
        drift_s = _DRIFT_PER_S * (1 if self.stepped and since_s < _NEW_RATE_S else since_s)
        if abs(change_s) <= _JITTER_S + drift_s:
            self._usual_excess_s += min(max(change_s, -drift_s), drift_s)
            self._usual_second, self.stepped = self.second, False
        elif repeated:  # so it is not one displaced edge
            self.stepped = True

    def edge(self, scan: int, fraction: float, unvouched_s: int, wary: bool) -> "float | None":
        """Believe an edge that comes where it is expected, or the third of three strays a second apart.

        If `wary`, the sentences may not show a loss of the sky, so a pulse that has `stepped` is a stray.
        If that makes the seconds slip, returns by how much. Whole scans are subtracted before fractions are
        added, because a float has only 24 bits.
        """
        excess_s = (scans_between(scan, self._last_scan + SCAN_HZ) + fraction - self._last_fraction) / SCAN_HZ
        change_s, plausible = abs(excess_s - self._last_excess_s), abs(excess_s) <= WORST_CRYSTAL
        self._last_scan, self._last_fraction, self._last_excess_s = scan, fraction, excess_s
        if wary and plausible:
            self._watch_rate(excess_s, change_s <= _JITTER_S)
        self.stepped &= wary
        seconds, scans = divmod(scans_between(scan, self.scan) + SCAN_HZ // 2, SCAN_HZ)
        surprise_scans = scans - SCAN_HZ // 2 + (fraction - self.fraction) - seconds * self.excess_scans
        surprise_s = abs(surprise_scans) / SCAN_HZ
        span_s, slip_s = self.age_s + seconds, None
        tracking = self._ever_locked and not self._restart_error_s and not self.stepped
        if tracking and 1 <= span_s <= 3 and surprise_s <= _GATE_S + self._wander_s * span_s:
            self.excess_scans += _RATE_GAIN * surprise_scans / span_s
            self._wander_s = max(0.8 * self._wander_s, surprise_s / span_s)
        else:
            steady = self._strays > 1 and plausible and change_s <= _GATE_S and not self.stepped
            # Edges that have moved may have drifted, unless a fix was reported while they were coming.
            if not steady or (unvouched_s > 1 and surprise_s > _GATE_S):
                self.rejected += 1
                self._strays, self._stray_error_s = self._strays + 1, surprise_s
                return None
            bound_s = self._holdover_error_s() + _GATE_S
            if surprise_s > bound_s or bound_s >= 0.4:  # near half a second, it may be the next second's edge
                slip_s = surprise_s if bound_s <= 0.95 else UNKNOWN_S  # whole seconds may have been lost
            self.excess_scans, self._wander_s = excess_s * SCAN_HZ, change_s
            self._ever_locked, self._restart_error_s = True, 0.0
        self.second += seconds
        self.scan, self.fraction, self._unvouched_s = scan, fraction, unvouched_s
        self.age_s = self._strays = 0
        return slip_s
