"""A check's result, and the phrases that the checks share."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

Status = Literal["pass", "caution", "fail", "not tested", "measured"]


class Check(NamedTuple):
    title: str
    status: Status
    text: str
    fault: str = ""  # of a failure or a caution, as a short clause for a headline
    price: float = 0.0  # the share of its cost that a search charges a law for this
    unproven: bool = False  # whether it leaves open what a sound law has to show

    @property
    def bars(self) -> bool:
        """Whether it keeps a law from a search's front."""
        return self.status == "fail" or self.unproven

    def summary(self) -> dict[str, str]:
        return {"title": self.title, "status": self.status, "text": self.text, "fault": self.fault}


def does_not_apply(title: str, reason: str) -> Check:
    return Check(title, "not tested", f"Does not apply: {reason}.")


def worst_status(checks: Iterable[Check]) -> Status:
    found = {check.status for check in checks}
    return "fail" if "fail" in found else "caution" if "caution" in found else "pass"


def worst_faults(checks: list[Check]) -> str:
    """The faults of the failures, or else of the cautions, as one clause."""
    status = worst_status(checks)
    return listed([check.fault for check in checks if check.status == status and check.fault])


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def point_text(point: Mapping[str, float], digits: int = 5) -> str:
    return ", ".join(f"{name} = {value + 0.0:.{digits}g}" for name, value in point.items())


def percent(rate: float) -> str:
    """With enough digits that a rare failure does not round to 100, or a rare success to 0."""
    rare = min(rate, 1 - rate)
    digits = max(2, math.ceil(-math.log10(100 * rare) - 1e-9)) if rare > 0 else 0
    return f"{100 * rate:.{digits}f}"


def gravest(checks: Mapping[str, Check]) -> Check:
    """Of one check in each case, the first with the worst result."""
    status = worst_status(checks.values())
    name = next((name for name, check in checks.items() if check.status == status), None)
    name = next(iter(checks)) if name is None else name
    check = checks[name]
    if len(checks) == 1:
        return check
    if check.fault:
        fault = f"{check.fault} in the case {name}"
        return check._replace(text=f"In the case {name}: {check.text}", fault=fault)
    return check._replace(text=f"In all {len(checks)} cases. In {name}: {check.text}")
