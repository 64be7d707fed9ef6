"""Say what is proved, and on which assumptions. `parts` are the regions of a problem's cases."""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import fmean

from psp_control.experiments.proof.assumptions import not_covered
from psp_control.experiments.proof.case_region import CaseRegion
from psp_control.simulation.checks.proof.patches import DEVIATIONS
from psp_control.simulation.problem.model import Problem

Parts = Sequence[CaseRegion]

_MOST_CASES = 6  # that a sentence names
_MOST_FAILURES = 3  # reasons that a sentence gives
_LEAST_SHARE = 0.001  # that a percentage shows


def overridden(problem: Problem) -> str:
    """Empty if the problem is as its file has it."""
    settings = [f"{name} = {value}" for name, value in problem.overrides.items()]
    return f"the override{'s' * (len(settings) > 1)} {_listed(settings)}" if settings else ""


def premise(parts: Parts) -> str:
    """The start of a sentence."""
    assumed = [overridden(parts[0].problem), "nominal parameters", "no noise", "no sensor errors"]
    left_out = f" (not covered: {uncovered})" if (uncovered := _uncovered(parts)) else ""
    return f"With {_listed(filter(None, assumed))}{left_out}"


def claim(parts: Parts) -> str:
    first = parts[0]
    keeps = "keeps its constraints and " if first.problem.phases[0].constraints else ""
    if len(parts) > 1:
        return (
            f"{premise(parts)}, the loop {keeps}converges in each of the {len(parts)} cases, "
            "from every start in that case's region."
        )
    where = f" of the case {first.problem.case}" if first.problem.case else ""
    return (
        f"{premise(parts)}, the loop{where} {keeps}converges to {equilibrium(first)} from every "
        "start in the region."
    )


def equilibrium(part: CaseRegion) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in part.rest.items())


def size(part: CaseRegion, among_others: bool) -> str:
    measure = {1: "a length", 2: "an area"}.get(len(part.box), "a volume")
    which = f"The smallest region, that of {part.problem.case}," if among_others else "The region"
    text = f"{which} has {measure} of {part.volume:.4g}"
    if part.share is not None:
        text += f", which is {percent(part.share)} of what simulation finds in the box"
    return f"{text}."


def starts(parts: Parts) -> str:
    if all(part.covers_starts for part in parts):
        flown = sum(part.flights.flown for part in parts)
        flights = (
            f"all {flown:,} of its own flights succeed" if flown > 1 else "its flight succeeds"
        )
        return f"All of the problem's starts lie inside, and {flights}."
    if all(part.starts_inside for part in parts):
        return "The problem's starts are not covered: they lie inside, but that is not enough."
    return f"The problem's starts are not covered: about {share_inside(parts)} of them lie inside."


def share_inside(parts: Parts) -> str:
    """A sample of the starts may lie inside where not all of them are proved to."""
    most = 1.0 if all(part.starts_inside for part in parts) else 1 - _LEAST_SHARE
    return percent(min(fmean(part.starts_share for part in parts), most))


def assumptions(parts: Parts) -> list[str]:
    """What `claim` assumes, as separate notes."""
    problem, found = parts[0].problem, []
    if problem.overrides:
        found.append(f"The proof is for {overridden(problem)}.")
    if uncovered := _uncovered(parts):
        found.append(f"The proof does not cover {uncovered}.")
    if problem.case and len(parts) == 1:
        found.append(f"The proof is for the case {problem.case} alone.")
    return found


def cautions(parts: Parts) -> list[str]:
    problem, found = parts[0].problem, failing_flights(parts)
    found += _by_case(parts, map(_wrong_equilibrium, parts))
    found += _by_case(parts, map(_left_out, parts))
    if windowed := [c.name for c in problem.phases[0].constraints if c.windowed]:
        found.append(f"The constraint {', '.join(windowed)} is kept outside its window too.")
    normal = any(spread.normal and spread.active for spread in problem.disturbances.dispersion)
    if normal and any(part.starts_inside for part in parts):
        found.append(f"A normal dispersion counts out to {DEVIATIONS:g} standard deviations.")
    return found


def reason(parts: Parts) -> str:
    return " ".join(_by_case(parts, (part.reason for part in parts)))


def nothing_proved(parts: Parts) -> str:
    proved = [part.problem.case for part in parts if part.proved]
    text = "Not every case is proved" if proved else "No region is proved"
    if settings := overridden(parts[0].problem):
        text += f" with {settings}"
    advice = f" For a certificate of {_named(proved)}, use --case." if proved else ""
    return f"{text}. {reason(parts)}{advice}"


def percent(share: float) -> str:
    """Nearly all never reads as all, nor a few as none."""
    if 0 < share < _LEAST_SHARE:
        return f"under {100 * _LEAST_SHARE:g} %"
    return f"{round(100 * (share if share == 1 else min(share, 1 - _LEAST_SHARE)), 1):g} %"


def _uncovered(parts: Parts) -> str:
    """The cases share their disturbances."""
    first = parts[0]
    assert first.proof is not None
    kinds = not_covered(first.problem, first.proof.machine.loop)
    return "; ".join(f"{kind} {_listed(affected)}" for kind, affected in kinds.items())


def failing_flights(parts: Parts) -> list[str]:
    failures = sum((part.flights.failures for part in parts), Counter[str]())
    if not failures:
        return []
    reasons = "; ".join(text for text, _ in failures.most_common(_MOST_FAILURES))
    flown = sum(part.flights.flown for part in parts)
    if flown == 1:
        return [f"The problem's own flight fails: {reasons}."]
    failing = [part.problem.case for part in parts if part.flights.failures]
    where = f" in {_named(failing)}" if len(parts) > 1 else ""
    return [
        f"Of {flown:,} of the problem's own flights, {percent(1 - failures.total() / flown)} "
        f"succeed, and {failures.total():,} fail{'s' * (failures.total() == 1)}{where}: {reasons}."
    ]


def _wrong_equilibrium(part: CaseRegion) -> str:
    if part.missed_targets:
        return f"The equilibrium misses the target for {_listed(part.missed_targets)}."
    return "The equilibrium is far from where the task asks." if part.far_away else ""


def _left_out(part: CaseRegion) -> str:
    states = _listed(name for name in part.problem.state_names if name not in part.box)
    return states and f"Nothing is claimed of {states}, which the loop does not feel."


def _by_case(parts: Parts, sentences: Iterable[str]) -> list[str]:
    """Each sentence once, with the cases that it is true of unless that is all of them."""
    cases: dict[str, list[str]] = {}
    for part, sentence in zip(parts, sentences, strict=True):
        if sentence:
            cases.setdefault(sentence, []).append(part.problem.case)
    return [
        text if len(some) == len(parts) else f"In {_named(some)}: {text[0].lower()}{text[1:]}"
        for text, some in cases.items()
    ]


def _named(cases: list[str]) -> str:
    if len(cases) > _MOST_CASES:
        cases = [*cases[: _MOST_CASES - 1], f"{len(cases) - _MOST_CASES + 1} more"]
    return f"the case{'s' * (len(cases) > 1)} {_listed(cases)}"


def _listed(words: Iterable[str]) -> str:
    every = list(words)
    return " and ".join(filter(None, [", ".join(every[:-1]), *every[-1:]]))
