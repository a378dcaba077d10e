"""When silence becomes a hang: no healthy answer for the limit, and two checks in a row."""

import math


class Liveness:
    __slots__ = ("_second_miss_at", "healthy_at", "open_checks")

    def __init__(self, now: float) -> None:
        self.renew(now)

    def renew(self, now: float) -> None:
        """A healthy answer came, or the silence so far proves nothing."""
        self.healthy_at = now
        self.open_checks = 0
        self._second_miss_at = math.inf

    def checked(self, answer_due: float) -> None:
        """A check went out; it counts as missed from `answer_due` on."""
        self.open_checks += 1
        if self.open_checks == 2:
            self._second_miss_at = answer_due

    def hung_at(self, limit: float) -> float:
        return max(self.healthy_at + limit, self._second_miss_at)
