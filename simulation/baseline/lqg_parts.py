"""Reduce an LQG design to the memory allowed, in parts that an engineer knows.

The parts are the inputs, their integrals, filtered derivatives, resonators and notches. Their
response is fitted to the design's, and weighted by how much the closed loop feels each frequency.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from psp_control.psp.formula.nodes import Const, Formula, call
from psp_control.simulation.analysis.open_loop import Responses
from psp_control.simulation.baseline.lqg import Controller, Lqg
from psp_control.simulation.baseline.lqr_formulas import plus, significant
from psp_control.simulation.baseline.lqr_memory import structures_for
from psp_control.simulation.baseline.lqr_model import LinearModel

Gains = list[dict[Formula, float]]  # for each control, the gain on each term

_EFFORTS = (0.0, 1.0, 2.5)  # powers of ten. The design sees no saturation, so flights choose
_UNFELT = 0.02  # the weight of the response itself, beside that of its effect on the loop
_FITTING_STEPS = 30
_CLOSE = 0.02  # a fit's largest weighted error, below which more parts cannot help
_FASTEST = 0.95  # of half the sample rate
_SHORTEST = 0.5  # periods; a faster derivative is a plain difference anyway
_CANCELLING = 3e-3  # the weight of each part's own response, so that no two huge ones cancel
_NEGLIGIBLE = 3e-3  # the largest weighted response of a term that is left out
_MOST_PARTS = 8  # states, beside those of the loads


class Shape(NamedTuple):
    derivatives: int
    notches: int


def lqg_feedbacks(
    model: LinearModel,
    errors: Sequence[Formula],
    memory: int,
    period: float,
    asked: Mapping[str, float],
    corners: Responses | None = None,
) -> Iterator[list[Gains]]:
    """Some with at most `memory` states, and then ever calmer ones.

    There are none where the inputs are the whole state of a calm plant.
    """
    integrated = structures_for(model, len(model.inputs))[1:2]
    held = integrated[0].integrals if integrated else ()
    sines = model.sines[: memory // (2 * len(held))] if held else ()
    if len(model.inputs) >= len(model.a) and not sines:
        return
    left, designs = memory - 2 * len(held) * len(sines), []
    # Under a load, a law without an integral would leave an offset.
    for constant in (True, False)[: 2 - model.is_loaded] if 0 < len(held) <= left else (False,):
        spare = min(left - constant * len(held), len(model.a), _MOST_PARTS)
        if sines or spare > 1:  # or else a PID has it all
            designs.append((Lqg(model, period, held, constant, sines, corners), spare))
    for effort in _EFFORTS if designs else ():
        with np.errstate(all="ignore"):
            tuned = [(lqg, own, n) for lqg, n in designs if (own := lqg.tuned(asked, effort))]
            found = [fit.gains(errors) for design in tuned for fit in _fits(*design)]
        yield found


def _fits(lqg: Lqg, controller: Controller, spare: int) -> Iterator["Fit"]:
    """The best with each number of states, until one is close."""
    for states in range(max(0, spare - 3), spare + 1):
        shapes = [Shape(states - 2 * notches, notches) for notches in range(states // 2 + 1)]
        shapes = [shape for shape in shapes if shape.derivatives <= len(lqg.model.inputs) + 1]
        yield (best := min((Fit(lqg, controller, shape) for shape in shapes), key=Fit.error))
        if best.error() < _CLOSE:
            return


class Fit:
    """u = out [y, integrals, parts], where each part filters a mix of what comes before it.

    There is a derivative of the inputs for each of them, and then one of the first derivative.
    A resonator or a notch mixes that derivative into the inputs, which gives it its phase. Here a
    notch stands for the band that it takes out, since the gains on a slight one would cancel.
    """

    def __init__(self, lqg: Lqg, controller: Controller, shape: Shape) -> None:
        from scipy.optimize import least_squares

        self.lqg, self.shape, self._wanted = lqg, shape, controller.response(lqg.z)
        self._left, gains = lqg.sensitivity(self._wanted), abs(self._wanted).max(axis=(1, 2))
        self._floor = _UNFELT / np.maximum(gains, np.median(gains))
        self._inputs, self._sums = len(lqg.model.inputs), lqg.integrated * lqg.constant
        self._sines = [w for w in lqg.sines for _ in lqg.integrated]
        inputs, first = list(range(self._inputs)), self._inputs + len(self._sums)
        self._reads = [inputs if k < len(inputs) else [first] for k in range(shape.derivatives)]
        self._reads += [inputs + [first] * bool(shape.derivatives)] * (
            len(self._sines) + shape.notches
        )
        self._widths = list(map(len, self._reads))
        start = self._first_gains(self._first_rates(controller))
        self._fit = least_squares(self._residuals, start, x_scale="jac", max_nfev=_FITTING_STEPS)

    def error(self) -> float:
        return float(abs(self._fit.fun).max())

    def _first_rates(self, controller: Controller) -> list[float]:
        """Of the design's own poles, those that the loop feels most."""
        lqg, (poles, vectors) = self.lqg, np.linalg.eig(controller.a)
        outs, ins = controller.c @ vectors, np.linalg.pinv(vectors) @ controller.b
        rates = np.log(poles + 0j + 1e-9) / lqg.period
        felt = [
            np.linalg.norm(self._weighted(np.outer(out, into) / (lqg.z - pole)[:, None, None]))
            for out, into, pole in zip(outs.T, ins, poles, strict=True)
        ]
        modelled = abs(rates.real) * lqg.model.length < 1e-3
        ranked = [
            rates[k] for k in np.argsort(felt)[::-1] if rates[k].imag >= 0 and not modelled[k]
        ]
        spares = list(np.geomspace(0.5, 0.02, _MOST_PARTS) / lqg.period * (1j - 1))
        pairs = [rate for rate in ranked if 0 < rate.imag * lqg.period < _FASTEST * math.pi]
        pairs = (pairs + spares)[: self.shape.notches]
        singles = [abs(rate) for rate in ranked + spares if rate not in pairs]
        found = singles[: self.shape.derivatives]
        return [*found, *(x for rate in pairs for x in (abs(rate), 2 * abs(rate.real)))]

    def _first_gains(self, rates: list[float]) -> np.ndarray:
        """By linear least squares, with each part's gains cut down to one mix."""
        logarithms = np.log(rates)
        controls, plain = self._wanted.shape[1], self._inputs + len(self._sums)
        mixes = [np.eye(1, width)[0] for width in self._widths]
        signals, filters = self._signals(logarithms, mixes), self._filters(logarithms)
        blocks = [signals[:, :plain]]
        blocks += [
            h[:, None, None] * signals[:, read]
            for h, read in zip(filters, self._reads, strict=True)
        ]
        rows = np.concatenate(blocks, axis=1)
        table = [
            self._weighted(unit[:, None] * rows[:, k, None])
            for unit in np.eye(controls)
            for k in range(rows.shape[1])
        ]
        sizes = np.linalg.norm(table, axis=1) + 1e-300
        gains = np.linalg.lstsq(
            np.transpose(table) / sizes, self._weighted(self._wanted), rcond=1e-6
        )[0]
        out, *own = np.split(
            (gains / sizes).reshape(controls, -1), np.cumsum([plain, *self._widths])[:-1], axis=1
        )
        factors = [np.linalg.svd(part) for part in own]
        out = np.column_stack([out, *(left[:, 0] * size[0] for left, size, _ in factors)])
        return np.concatenate([logarithms, out.ravel(), *(right[0] for _, _, right in factors)])

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The logarithms of the rates, the gains of the controls, and the mixes."""
        controls, count = self._wanted.shape[1], self.shape.derivatives + 2 * self.shape.notches
        gains = controls * (self._inputs + len(self._sums) + len(self._widths))
        rates, out, *mixes = np.split(values, np.cumsum([count, gains, *self._widths])[:-1])
        return rates, out.reshape(controls, -1), mixes

    def _rates(self, logarithms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives' time constants, and each notch's frequency and width."""
        rates = np.clip(
            np.exp(logarithms), self.lqg.frequencies[0], _FASTEST * math.pi / self.lqg.period
        )
        times = np.maximum(1 / rates[: self.shape.derivatives], _SHORTEST * self.lqg.period)
        return times, rates[self.shape.derivatives :].reshape(-1, 2)

    def _filters(self, logarithms: np.ndarray) -> list[np.ndarray]:
        """The parts' responses, as `recurrence.py` defines them."""
        z, h, (times, notches) = self.lqg.z, self.lqg.period, self._rates(logarithms)

        def ringing(frequency: float) -> np.ndarray:
            return z * z - 2 * math.cos(frequency * h) * z + 1

        found = [(1 - pole) * (z - 1) / (h * (z - pole)) for pole in np.exp(-h / times)]
        found += [math.sin(w * h) / w * (z - 1) / ringing(w) for w in self._sines]
        return found + [
            1 - 1 / (1 + math.tan(d * h / 2) * (z * z - 1) / ringing(w)) for w, d in notches
        ]

    def _signals(self, logarithms: np.ndarray, mixes: list[np.ndarray]) -> np.ndarray:
        """Over (frequencies, signals, inputs)."""
        z, inputs = self.lqg.z[:, None, None], np.eye(self._inputs)
        sums = inputs[list(self._sums)] * self.lqg.period / (z - 1)
        signals = np.concatenate([inputs + 0 * z, sums], axis=1)
        for response, mix, read in zip(self._filters(logarithms), mixes, self._reads, strict=True):
            part = response[:, None] * (mix @ signals[:, read])
            signals = np.concatenate([signals, part[:, None]], axis=1)
        return signals

    def _weighted(self, change: np.ndarray) -> np.ndarray:
        """What this change of the controller's response does to the loop, as real numbers."""
        felt = (self._left @ change @ self.lqg.response).ravel()
        felt = np.append(felt, self._floor[:, None, None] * change)
        return np.nan_to_num(np.append(felt.real, felt.imag), posinf=0.0, neginf=0.0)

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        rates, out, mixes = self._split(values)
        signals = self._signals(rates, mixes)
        sizes = abs(signals).max(axis=2) / abs(self._wanted).max(axis=(1, 2))[:, None]
        alone = _CANCELLING * out * np.linalg.norm(sizes, axis=0) / math.sqrt(len(sizes))
        return np.append(self._weighted(out @ signals - self._wanted), np.nan_to_num(alone))

    def gains(self, errors: Sequence[Formula]) -> Gains:
        """In the problem's units, given each input's error."""
        rates, out, mixes = self._split(self._fit.x)
        model, (times, notches) = self.lqg.model, self._rates(rates)
        # Each signal of the fit is a formula times a factor.
        terms = [*errors, *(call("integral", errors[k]) for k in self._sums)]
        factors = [1 / model.input_sizes[k] for k in (*range(self._inputs), *self._sums)]
        parts = [("derivative", [significant(time, 3)]) for time in times]
        parts += [("resonator", [frequency]) for frequency in self._sines]
        parts += [("notch", [significant(x, 4) for x in pair]) for pair in notches]
        signals, out = self._signals(rates, mixes), out.copy()
        sizes = np.median(abs(signals).max(axis=2), axis=0)
        for (operator, numbers), mix, read in zip(parts, mixes, self._reads, strict=True):
            shares, place = abs(mix) * sizes[read], len(terms)
            main = int(shares[: self._inputs].argmax())
            lead = mix[main] * factors[read[main]] or 1.0
            signal: Formula | None = None
            for share, gain, k in zip(shares, mix, read, strict=True):
                if share > _NEGLIGIBLE * shares.max():
                    signal = plus(signal, significant(gain * factors[k] / lead), terms[k])
            term = call(operator, signal := signal or Const(0.0), *numbers)
            moved = out[:, read] + np.outer(out[:, place], mix)
            if (
                operator == "notch"
                and (abs(moved) - abs(out[:, read])).sum(axis=0) @ sizes[read] < 0
            ):
                out[:, read], out[:, place] = moved, -out[:, place]  # it is a true notch
                signals[:, place] = mix @ signals[:, read] - signals[:, place]
            elif operator == "notch":
                term = call("-", signal, term)
            terms.append(term)
            factors.append(lead)
        found: Gains = [{} for _ in out]
        for (control, k), gain in np.ndenumerate(out):
            alone = np.eye(len(out))[control, :, None] * gain * signals[:, k, None]
            if abs(self._weighted(alone)).max() > _NEGLIGIBLE:
                found[control][terms[k]] = float(gain * factors[k] * model.control_sizes[control])
        return found
