"""The axis on which timelines are drawn."""

import math
from collections.abc import Iterator

from msgspec import Struct

from policies.model import DAY_S

_TICKS_S = {"10s": 10, "1m": 60, "10m": 600, "1h": 3600, "1d": DAY_S, "1w": 7 * DAY_S, "30d": 30 * DAY_S}
_TICKS_S |= {"6mo": 182 * DAY_S, "2y": 730 * DAY_S, "10y": 3650 * DAY_S}
_LEAST_TICK_GAP = 12.0


class AgeAxis(Struct, frozen=True):
    """Logarithmic beyond `unit_s`, from 0 (now) to 100 (`span_s` ago)."""

    unit_s: float
    span_s: float

    def place(self, age_s: float) -> float:
        return round(100 * math.log1p(max(age_s, 0) / self.unit_s) / math.log1p(self.span_s / self.unit_s), 2)

    def ticks(self) -> Iterator[tuple[float, str]]:
        last = 0.0
        for label, age_s in _TICKS_S.items():
            if last + _LEAST_TICK_GAP <= (place := self.place(age_s)) <= 98:
                last = place
                yield place, label
