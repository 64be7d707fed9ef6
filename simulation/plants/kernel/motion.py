"""The tasks that move a flight: its start, disturbances, sensors, actuators and RK4."""

import math

from psp_control.psp.formula import vector_math as vm
from psp_control.psp.formula.lanes import Lanes, fma, from_bits, select, to_bits, to_real
from psp_control.simulation.plants.kernel import history, lane_math
from psp_control.simulation.plants.kernel.between_steps import watch
from psp_control.simulation.plants.kernel.judging import judge, prepare_discrete
from psp_control.simulation.plants.kernel.path import Step
from psp_control.simulation.plants.kernel.resolution import mark_unresolved, set_suspicion
from psp_control.simulation.plants.kernel.workspace import Workspace


def start(w: Workspace) -> None:
    """The driver has zeroed all rows but the flight's number, its parameters and `previous`."""
    model, columns = w.model, w.model.columns
    flight = w.option("first_flight") + (to_bits(w["flight"] + 2.0**52) & (2**52 - 1))
    w["key"] = from_bits(lane_math.keyed(lane_math.keyed(0, w.option("seed")), flight))
    for kind in ("dispersion", "sensor_bias"):
        for j, value in _draws(w, kind, w.block.lanes(0)).items():
            w["draw", j] = value
    for j, name in enumerate(model.parameters):
        w["parameter", j] = w.disturbed("dispersion", name, w["parameter", j])
    evaluate = w.evaluator(w.values("now"))
    w.fill("hoisted", map(evaluate, model.hoisted.values()))
    if model.number == 0:
        for j, (name, formula) in enumerate(zip(model.signals[1:], model.initial, strict=True), 1):
            w["now", j] = w.disturbed("dispersion", name, evaluate(formula)) + w.setting(
                f"start{j}"
            )
        w["now", 0] = w.block.lanes(0.0) + w.setting("clock")
    else:
        w.fill("now", w.group("previous")[: columns.excess.start])
        carried = w.group("previous")[columns.excess.start :]
        w.fill("control", carried[: len(model.controls)])
        w.fill("drift", carried[len(model.controls) :])
        before_jump = w.evaluator(w.values("now"))
        for j, formula in model.jumps.items():
            w["now", j] = before_jump(formula)
    for j in range(columns.excess.start, columns.excess.stop):
        w["now", j] = -1e300
    if model.in_parts:
        w.fill("passed", w.group("now")[columns.excess])
    w["start_time"] = t = w["now", 0]
    end = w.setting("max_time")
    if model.end_time:
        end = evaluate(model.end_time) * w.setting("length")
    w["end_time"] = vm.maximum(end, t)
    w["pace"], w["h"] = w.longest_step, vm.minimum(w.longest_step, w["end_time"] - t)
    gain = vm.sqrt(w.setting("noise_period") / w.longest_step)
    w["noise_gain"] = select(w.option("stride") == 1, 1.0, gain)
    set_suspicion(w)
    if model.delays:
        history.start(w)


def draw(w: Workspace) -> None:
    """New noise. A lane that has stopped keeps the old, for locating its event."""

    def renew(kind: str) -> None:
        tick = (w.counter + (w.model.number * 2**24 + 1)) * lane_math.STREAMS
        for j, value in _draws(w, kind, tick).items():
            coloured = w.model.randoms[j].coloured
            w.update(
                ("draw", j),
                w.flying,
                _drifted(w, j, value) if coloured else value * w["noise_gain"],
            )

    renew("noise")
    with w.block.if_any(w.option("sensing") != 0):
        renew("sensor_noise")
    history.foresee(w, w.flying)


def _drifted(w: Workspace, j: int, fresh: Lanes) -> Lanes:
    """A first-order Gauss-Markov process with the variance of `fresh`, from the very start."""
    row, rate = ("drift", w.model.coloured.index(j)), 1.0 / w.setting(f"correlation_time{j}")
    period = w.setting("noise_period")
    held = select(w.option("stride") == 1, period, w["pace"])
    kept = vm.exp(-held * rate)
    if w.model.number == 0:
        kept = select(w.counter == 0, 0.0, kept)
    w.update(row, w.flying, fma(kept, w[row], vm.sqrt(1.0 - kept * kept) * fresh))
    # A coarse flight holds each value for longer, and is scaled to keep the slow part's power.
    fine, coarse = (span / vm.tanh(0.5 * span * rate) for span in (period, held))
    return w[row] * vm.sqrt(fine / coarse)


def _draws(w: Workspace, kind: str, tick: Lanes) -> dict[int, Lanes]:
    """A random number for each spread of a kind. Two uniform ones share 64 bits."""
    values, spare = {}, None
    for j, random in enumerate(w.model.randoms):
        if random.kind != kind:
            continue
        bits = lane_math.keyed(to_bits(w["key"]), tick + j)
        if random.normal:
            values[j] = lane_math.normal(bits)
        elif spare is None:
            values[j], spare = lane_math.uniform(bits), bits
        else:
            values[j], spare = lane_math.other_uniform(spare), None
    return values


def sense(w: Workspace) -> None:
    evaluate = w.evaluator(w.values("stage" if w.model.continuous else "now"))
    for j, (name, formula) in enumerate(w.model.sensors.items()):
        biased = w.disturbed("sensor_bias", name, evaluate(formula))
        reading = w.disturbed("sensor_noise", name, biased)
        if name in w.model.quantised:
            step = w.setting(f"resolution {name}")
            reading = select(step > 0.0, vm.floor(reading / step + 0.5) * step, reading)
        w["sensor", j] = reading


def actuate(w: Workspace) -> None:
    """Limit the commands. A lane that has stopped keeps its controls, for locating its event."""
    variation = "now", w.model.columns.variation
    for j, wrap in enumerate(w.model.controls.values()):
        bounds = w.setting(f"low{j}"), w.setting(f"high{j}"), wrap
        held, wanted = w["control", j], lane_math.limited(w["command", j], *bounds)
        if levels := w.model.levels[j]:
            wanted = _nearest_level(w, j, wanted)
        old = select(w.counter == 0, wanted, held) if w.model.number == 0 else held
        w["control", j] = wanted
        with w.block.if_any(w.setting(f"rate_limit{j}") < math.inf):
            most = w.setting(f"rate_limit{j}") * w["pace"] * to_real(w.option("sample_every"))
            w["control", j] = lane_math.slewed(old, wanted, most, *bounds)
        new = w["control", j]
        moved = abs(lane_math.change(old, new, *bounds)) * w.setting(f"variation_weight{j}")
        if levels:  # a switch wears a relay alike, however far it goes
            moved = select(moved > 0.0, 1.0, 0.0)
        w.update(variation, w.flying & (moved == moved), w[variation] + moved)
        w["control", j] = select(w.flying, new, held)
    history.foresee(w, w.flying)
    prepare_discrete(w)


def _nearest_level(w: Workspace, j: int, command: Lanes) -> Lanes:
    level = select(command == command, w.setting(f"low{j}"), math.nan)
    for k in range(1, w.model.levels[j]):
        level = select(command >= w.setting(f"threshold{j}_{k}"), w.setting(f"level{j}_{k}"), level)
    return level


def send(w: Workspace) -> None:
    """What a stepped plant gets, with the noise that it feels and any pulse on its controls."""
    values, t = w.felt(w.values("now")), w["now", 0]
    during = (t > w.setting("pulse_start")) & (t < w.setting("pulse_end"))
    for j, name in enumerate(w.model.controls):
        values[name] += select(during, w.setting(f"pulse{j}"), 0.0)
    w.fill("sent", map(w.evaluator(values), w.model.sent))


def receive(w: Workspace) -> None:
    """A stepped plant's outputs are the start, and later where the coming step has to end."""
    per_step, starting = 1.0 / w.setting("step"), w.counter == 0
    for j, value in enumerate(w.group("received")):
        w.update(("now", j + 1), w.flying & starting, value)
        w.update(("slope", j), w.flying, (value - w["now", j + 1]) * per_step)


def _slopes(w: Workspace, values: dict[str, Lanes]) -> list[Lanes]:
    return list(map(w.evaluator(w.felt(values)), w.model.rates))


def step(w: Workspace) -> None:
    """A whole RK4 step from `now` to `next`, with the controls held."""
    model, now, h = w.model, w.group("now"), w["h"]
    points, bends = [w.values("now")], {}
    slopes = [_slopes(w, points[0])]
    for reach in (0.5 * h, 0.5 * h, h):
        ahead = {name: fma(reach, slopes[-1][j], now[j]) for j, name in enumerate(model.signals)}
        points.append(points[0] | ahead)
        slopes.append(_slopes(w, points[-1]))
    for j, (a, b, c, d) in enumerate(zip(*slopes, strict=True)):
        if a is b is d:
            w["next", j] = fma(h, a, now[j])
        else:
            w["next", j] = fma(h * (1 / 6), fma(2.0, b + c, a) + d, now[j])
            if j < len(model.signals):
                bends[j] = (a + d) - (b + c)
    judge(w)
    mark_unresolved(w, h, bends, points, slopes[0])
    _watch_step(w, slopes[0], slopes[-1])


def _watch_step(w: Workspace, first_slopes: list[Lanes], last_slopes: list[Lanes]) -> None:
    if not w.model.watched.constraints:
        return
    # A step that crosses the event is flown again, as far as the event.
    kept = w.flying & (w["next_event"] > 0.0) if w.model.event else w.flying
    ends = w.group("now"), w.group("next")
    flown = Step(w["h"], *ends, first_slopes, last_slopes, w.group("break"))
    watch(w, flown, (kept | (w["locating"] > 0.0)) & (w["unresolved"] == 0.0))


def rewind(w: Workspace) -> None:
    for j in range(len(w.model.rates)):
        w["stage", j] = w["next", j] = w["now", j]


def stage(w: Workspace) -> None:
    """One of RK4's four stages: add its share to `next`, and move `stage` to the following one."""
    k, values = w.counter, w.values("stage")
    for j, (name, wrap) in enumerate(w.model.controls.items() if w.model.continuous else ()):
        fresh = lane_math.limited(
            w["command", j], w.setting(f"low{j}"), w.setting(f"high{j}"), wrap
        )
        values[name] = select(k == 0, values[name], fresh)
    slopes = _slopes(w, values)
    share = w["h"] * select((k == 0) | (k == 3), 1 / 6, 1 / 3)
    reach = w["h"] * select(k == 2, 1.0, 0.5)
    for j, slope in enumerate(slopes):
        w["next", j] = fma(share, slope, w["next", j])
        w["stage", j] = fma(reach, slope, w["now", j])
    for j, signal in enumerate(history.signals(w, values)):
        w.update(("entering", j), k == 0, signal)
        w["leaving", j] = signal
        w["area", j] = fma(share, signal, select(k == 0, 0.0, w["area", j]))
    with w.block.if_any(k == 0):
        w.fill("first_slope", slopes[: len(w.model.signals)])
    with w.block.if_any(k == 3):
        judge(w)
        _mark_staged(w, values, slopes)
        _watch_step(w, w.group("first_slope"), slopes)


def _mark_staged(w: Workspace, last_point: dict[str, Lanes], last_slopes: list[Lanes]) -> None:
    """The middle slopes are not kept, since their sum follows from the step's change."""
    h, now, bends, middle = w["h"], w.values("now"), {}, {}
    for j, (name, first) in enumerate(zip(w.model.signals, w.group("first_slope"), strict=True)):
        middle[name] = fma(0.5 * h, first, now[name])
        if j > 0:
            change = now[name] - w["next", j]
            bends[j] = fma(1.5, first + last_slopes[j], change * (3.0 / h))
    mark_unresolved(w, h, bends, [now, now | middle, last_point], w.group("first_slope"))
