"""The checks of a loop's margins: as they are, and against the file's requirements."""

import math
from collections.abc import Mapping
from typing import Any

from psp_control.simulation.analysis.corners import UNSTABLE, Worst
from psp_control.simulation.analysis.margins import Margins
from psp_control.simulation.analysis.specification import CUSTOMARY, Finding, findings_of, side_of
from psp_control.simulation.checks.check import Check, listed, point_text
from psp_control.simulation.problem import model

MARGINS, REQUIREMENTS = "Margins", "Requirements"


def margins_summary(margins: Margins | None) -> dict[str, Any]:
    """Each figure by control. They are empty for a loop that has no margins."""
    found: dict[str, Any] = {key: {} for key in (*model.MARGINS, "crossover")}
    if margins is None:
        return found | {"joint_disk_margin": None}
    gains = {name: list(pair) for name, pair in margins.gain_margin.items()}
    found = {key: dict(getattr(margins, key)) for key in found}
    return found | {"gain_margin": gains, "joint_disk_margin": margins.joint_disk_margin}


def worst_summary(worst: Worst) -> dict[str, Any]:
    return {
        "stable": worst.troubled is None,
        **margins_summary(worst.margins),
        "parameters": worst.least("disk_margin")[0].parameters,
        "corners": {figure: worst.least(figure)[0].parameters for figure in model.MARGINS},
        "method": worst.method,
        "points": len(worst.tried),
    }


def margins_check(worsts: Mapping[str, Worst], asked: Mapping[str, float]) -> Check:
    """`worsts` is by case. A margin that is `asked` for is not held to the customary limit."""
    nominal = [worst.tried[0].margins for worst in worsts.values()]
    if not nominal or None in nominal:
        return Check(MARGINS, "not tested", "Only a stable loop has margins.")
    least = Margins.least([margins for margins in nominal if margins])
    text = " ".join(sentence(least, name) for name in least.gain_margin)
    if any(point.time is not None for worst in worsts.values() for point in worst.tried[0].points):
        text = f"The least along the flight. {text}"
    if len(worsts) > 1:
        text = f"The least of the {len(worsts)} cases. {text}"
    findings = findings_of(CUSTOMARY, worsts)
    if any(worst.troubled for worst in worsts.values()):
        unstable = findings_of(CUSTOMARY, _unstable(worsts))
        found = (unstable or findings)[0]
        text += f" Within its dispersions the loop {found.trouble}{place(found)}."
        fault = f"within its dispersions the loop {found.trouble}"
        return Check(MARGINS, "fail" if unstable else "caution", text, fault)
    worse = listed([f"a {finding.title} of {achieved(finding)}" for finding in findings])
    if any(len(worst.tried) > 1 for worst in worsts.values()):
        text += f" At the worst of the dispersions it has {worse}."
    elif any(finding.time for finding in findings):
        text += f" At its worst instants it has {worse}."
    narrow = [found for found in findings if not found.met and found.requirement not in asked]
    if not narrow:  # where a requirement is missed, that check has the verdict
        met = all(finding.met for finding in findings_of(asked, worsts))
        return Check(MARGINS, "pass" if met else "measured", text)
    usual = listed([f"a {found.title} of {_value(found, found.asked)}" for found in narrow])
    text += f" A loop should have at least {usual}."
    return Check(MARGINS, "caution", text, listed([finding.fault for finding in narrow]))


def _unstable(worsts: Mapping[str, Worst]) -> dict[str, Worst]:
    return {n: w for n, w in worsts.items() if w.troubled and w.troubled.trouble == UNSTABLE}


def requirements_check(
    findings: list[Finding], unsettled: Mapping[str, str], flown: bool = True
) -> Check:
    """`unsettled` has, by case, a change of gain or delay under which a flight never settles."""
    text = " ".join(
        f"{finding.title.capitalize()}: {achieved(finding)}, against "
        f"{side_of(finding.requirement)} "
        f"{_value(finding, finding.asked)}{'' if finding.met else ', so it is missed'}."
        for finding in findings
    )
    faults = [finding.fault for finding in findings if not finding.met]
    for case, change in list(unsettled.items())[:1]:
        faults.append(f"its flight never settles with {change}{case and f' in the case {case}'}")
        text += f" The real loop does not bear them out: {faults[-1]}."
    if flown and not faults and any(finding.requirement in model.MARGINS for finding in findings):
        text += " The real loop settles in flights with those gains and delays."
    return Check(REQUIREMENTS, "fail" if faults else "pass", text, listed(faults))


def unchecked_requirements(cause: str) -> Check:
    text = f"The margins that the file asks for cannot be shown, since {cause}."
    return Check(REQUIREMENTS, "fail", text, "its required margins cannot be shown")


def _value(finding: Finding, value: float) -> str:
    if math.isinf(value):
        return "none" if finding.requirement == "settling_time" else "any size"
    if finding.requirement == "overshoot":
        return f"{100 * value:.3g} %"
    if finding.requirement == "gain_margin":
        return f"{value:.3g} ({20 * math.log10(value):.1f} dB)"
    return f"{value:.3g}{'°' if finding.requirement == 'phase_margin' else ''}"


def achieved(finding: Finding) -> str:
    if finding.trouble:
        return f"none, as the loop {finding.trouble}{place(finding)}"
    if finding.flown:
        return f"{_value(finding, finding.achieved)} or more, by flights alone"
    control = finding.control and f" at {finding.control}"
    where = f"{control}{place(finding)}" if math.isfinite(finding.achieved) else ""
    return f"{_value(finding, finding.achieved)}{where}"


def place(finding: Finding) -> str:
    case = f" in the case {finding.case}" if finding.case else ""
    time = "" if finding.time is None else f"t = {finding.time:.4g}"
    point = ", ".join(filter(None, [point_text(finding.corner, 3), time]))
    return f"{case} ({point})" if point else case


def sentence(margins: Margins, name: str) -> str:
    text = f"{name}: stable {_gains(*margins.gain_margin[name])}"
    if math.isinf(delay := margins.delay_margin[name]):
        return f"{text}, and with any delay."
    text += f", and with a further delay of up to {delay:.3g}"
    if math.isinf(phase := margins.phase_margin[name]):
        return f"{text}."
    return f"{text}; phase margin {phase:.3g}° at a frequency of {margins.crossover[name]:.3g}."


def _gains(low: float, high: float) -> str:
    if math.isinf(high):
        return f"from {low:.3g} times its gain upwards" if low else "at any gain"
    return f"{f'from {low:.3g}' if low else 'up'} to {high:.3g} times its gain"
