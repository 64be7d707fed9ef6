"""Write fitted values into a user's problem file, and keep its comments and layout."""

import math
from collections.abc import Mapping, MutableMapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from psp_control.psp.formula.tokens import plain
from psp_control.simulation.problem.model import Problem
from psp_control.simulation.problem.toml_file import as_strict_toml, comments_in

_MOST_OF_A_VALUE = 0.8  # that a dispersion takes away, where the sign must stay
_NORMAL_REACH = 3.0  # deviations, as the margins count them


def rounded(value: float, doubt: float) -> str:
    """To four digits, or to as many more as reach a hundredth of the doubt."""
    digits = 4 if not (value and doubt) else math.ceil(math.log10(abs(value) / doubt)) + 2
    return f"{float(f'{value:.{min(max(digits, 4), 15)}g}'):.15g}"


def two_digits(value: float) -> str:
    """420, and not 4.2e+02."""
    return f"{float(f'{value:.2g}'):g}"


def signed_spread(value: float, spread: float) -> float:
    return min(spread, _MOST_OF_A_VALUE * abs(value))


def dispersions(
    problem: Problem, values: Mapping[str, float], spreads: Mapping[str, float]
) -> dict[str, float]:
    """Those that are wider than the file's own. A parameter whose range has one sign keeps it."""
    found, own = {}, {spread.name: spread for spread in problem.disturbances.dispersion}
    for free in (p for p in problem.free if p.name in spreads):
        value, spread = values[free.name], spreads[free.name]
        spread = spread if free.low < 0 < free.high else signed_spread(value, spread)
        stated = own.get(free.name)
        reach = (
            stated and abs(value * stated.relative + stated.absolute) * _NORMAL_REACH**stated.normal
        )
        if spread > (reach or 0.0):
            found[free.name] = spread
    return found


def with_fitted(text: str, values: Mapping[str, str], spreads: Mapping[str, float]) -> str:
    """`values` are in TOML."""
    document: Any = tomlkit.parse(as_strict_toml(text))
    for name, value in values.items():
        _set_value(document, name, tomlkit.value(value))
    entries = {name: f"{{ absolute = {two_digits(spread)} }}" for name, spread in spreads.items()}
    table = document.get("disturbances", {})
    if "dispersion" in table or isinstance(table, InlineTable):
        own = table.setdefault("dispersion", tomlkit.inline_table())
        for name, entry in entries.items():
            own[_key(own, name)] = tomlkit.value(entry)
    elif entries:
        lines = [f"{tomlkit.key(name).as_string()} = {entry}" for name, entry in entries.items()]
        title = "[disturbances.dispersion]  # what the log leaves uncertain, with the model's error"
        return "\n".join([document.as_string().rstrip("\n"), "", title, *lines, ""])
    return document.as_string()


def _key(table: Mapping[str, Any], name: str) -> str:
    """As the file spells it."""
    return next((key for key in table if plain(key) == name), name)


def _set_value(document: Any, name: str, value: Any) -> None:
    table, before = document["parameters"], comments_in(document.as_string())
    entry = table[key := _key(table, name)]
    if not isinstance(entry, MutableMapping) or isinstance(entry, InlineTable):
        if isinstance(entry, Mapping) and "unit" in entry:
            value = tomlkit.value(
                f"{{ value = {value.as_string()}, unit = {entry['unit'].as_string()} }}"
            )
        table[key] = value
    else:
        entry["value"] = value
        for limit in ("min", "max", "guess"):
            entry.pop(limit, None)
    for comment in comments_in(document.as_string()):
        before.remove(comment)
    if before:  # they stood on lines that are gone
        value.comment("  ".join([*before, value.trivia.comment]).strip())
