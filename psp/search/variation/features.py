"""Features: well-scaled formulas of one input, from which new parts of a law are built."""

from psp_control.psp.formula.nodes import Formula, Name, call
from psp_control.psp.search.context import Context, Observed

MARGINS = (1e-3, 1.0)  # from a divisor to zero, as a share of its range
_GAP_MARGINS = (3e-3, 0.3)  # the same, for a distance from a target
_NEAR_EDGE_CHANCE = 0.85  # gains change fastest where flights come near a hard limit


def raw(seen: Observed, context: Context) -> list[Formula]:
    return [Name(seen.signal.name)]


def error(seen: Observed, context: Context) -> list[Formula]:
    name, target = Name(seen.signal.name), seen.signal.target
    return [call("-", name, target) if target else name] * 3


def offset(seen: Observed, context: Context) -> list[Formula]:
    """From some value on the way, for a switch."""
    return [call("-", Name(seen.signal.name), seen.values[context.rng.integers(len(seen.values))])]


def clearance(seen: Observed, context: Context) -> list[Formula]:
    """The distance from a point outside the envelope, which is safe to divide by."""
    name, least, most = Name(seen.signal.name), float(seen.values.min()), float(seen.values.max())
    low_is_near = least - seen.low <= seen.high - most

    def distance() -> Formula:
        margin = (most - least or 1.0) * context.log_uniform(MARGINS)
        if low_is_near == (context.rng.random() < _NEAR_EDGE_CHANCE):
            return call("-", name, seen.low - margin)
        return call("-", seen.high + margin, name)

    # Far from both edges, such a distance is little more than a constant.
    if min(least - seen.low, seen.high - most) > (most - least) / 2:
        return []
    return [distance(), distance(), call("/", 1, distance())]


def nearness(seen: Observed, context: Context) -> list[Formula]:
    """For gains that grow as an input nears its target."""
    return [call("/", 1, context.one_of(_gaps(seen, context)))]


def _gaps(seen: Observed, context: Context) -> list[Formula]:
    gap = error(seen, context)[0]
    widest = float(abs(seen.values - seen.signal.target).max()) or 1.0
    margins = [widest * context.log_uniform(_GAP_MARGINS) for _ in range(2)]
    return [call("+", call("abs", gap), margins[0]), call("+", call("^", gap, 2), margins[1] ** 2)]


def distances(seen: Observed, context: Context) -> list[Formula]:
    """Those from its target and from the edge of its envelope, which are all safe to divide by."""
    return _gaps(seen, context) + clearance(seen, context)[:2]


def trigonometric(seen: Observed, context: Context) -> list[Formula]:
    name = Name(seen.signal.name)
    return [call("sin", name), call("cos", name)] * 2 if seen.signal.angle else []


def remembered(seen: Observed, context: Context) -> list[Formula]:
    if not context.constraints.memory:
        return []
    name, time = Name(seen.signal.name), context.log_uniform(context.constraints.time_constants)
    summed = call("integral", error(seen, context)[0])
    return [summed, call("derivative", name, time), call("lag", name, time)]
