"""When to stop: by the clock, or by work counted, which gives the same result on any machine."""

import math
import time
from dataclasses import dataclass, field, replace

from psp_control.psp.errors import PspError

_LEISURE = 0.1  # of a limit on work


class OutOfTime(PspError):
    """The time limit has passed."""


@dataclass
class _Work:
    """Seconds that one core of a typical machine would have taken."""

    seconds: float = 0.0


@dataclass(frozen=True)
class Deadline:
    end: float  # on the monotonic clock, which all processes of a machine share
    work_limit: float = math.inf  # it only counts the work of this process
    work: _Work = field(default_factory=_Work)

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.monotonic() + seconds)

    @classmethod
    def after_work(cls, seconds: float, end: float = math.inf) -> "Deadline":
        return cls(end, seconds)

    @property
    def clock_left(self) -> float:
        return self.end - time.monotonic()

    @property
    def work_left(self) -> float:
        return self.work_limit - self.work.seconds

    @property
    def seconds_left(self) -> float:
        return min(self.clock_left, self.work_left)

    @property
    def hurried(self) -> bool:
        """Whether work is scarce enough to do without the last digits."""
        return self.work.seconds > _LEISURE * self.work_limit

    def share(self, fraction: float) -> "Deadline":
        """One that leaves only so much of what is left."""
        end = time.monotonic() + fraction * self.clock_left
        return replace(self, end=end, work_limit=self.work.seconds + fraction * self.work_left)

    def spend(self, seconds: float) -> None:
        self.work.seconds += seconds

    def check(self, grace: float = 0.0) -> None:
        if self.seconds_left < -grace:
            raise OutOfTime("the time limit has passed")
