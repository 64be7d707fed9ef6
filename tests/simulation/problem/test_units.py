from pathlib import Path

import pytest

from psp_control import load_problem, problems
from psp_control.simulation.problem import units
from psp_control.simulation.problem.unit_check import unit_warnings

EXAMPLES = sorted((Path(__file__).parents[3] / "examples").glob("*.toml"))


def warnings_for(rate, unit="m", **units):
    return unit_warnings(
        load_problem(
            {
                "parameters": {
                    name: {"value": 0.5, "unit": label} for name, label in units.items()
                },
                "states": {"x": {"initial": 1, "rate": rate, "unit": unit}},
                "controls": {"u": {}},
                "end": {"time": 1},
                "cost": {"running": " + ".join(["x", *units])},
            }
        )
    )


@pytest.mark.parametrize("source", [*problems(), *EXAMPLES], ids=lambda source: Path(source).stem)
def test_no_built_in_problem_or_example_is_warned_of(source):
    assert unit_warnings(load_problem(source)) == []


@pytest.mark.parametrize(
    ("rate", "units", "message"),
    [
        ("v", {"v": "km/s"}, "factor of 1000"),
        ("v", {"v": "m/s²"}, "dimensions differ"),
        ("v + w", {"v": "m/s", "w": "knot"}, f"factor of {3600 / 1852:.6g}"),
        ("sqrt(2*g*h)", {"g": "m/s^2", "h": "km"}, f"factor of {1000**0.5:.6g}"),
        ("F/m", {"F": "N", "m": "kg"}, "dimensions differ"),
        ("M", {"unit": "Nms", "M": "kNm"}, "factor of 1000"),
        ("v", {"v": "furlong/s"}, "factor of 201.168"),
        ("where(x > h, v, 0)", {"v": "m/s", "h": "ft"}, f"factor of {1 / 0.3048:.6g}"),
        ("where(x > 0, v, w)", {"v": "m/s", "w": "km/s"}, "factor of 1000"),
        ("v*cos(a)", {"v": "m/s", "a": "°"}, "a is in degrees"),
        ("v*max(x, h)/x", {"v": "m/s", "h": "ft"}, f"factor of {1 / 0.3048:.6g}"),
    ],
)
def test_one_mistake_gives_one_warning(rate, units, message):
    (warning,) = warnings_for(rate, **units)
    assert warning.startswith("states.x.rate: ") and message in warning


@pytest.mark.parametrize(
    ("rate", "units"),
    [
        ("1000*v", {"v": "km/s"}),
        ("v/3.6", {"v": "km/h"}),
        ("v*sin(a*pi/180)", {"v": "m/s", "a": "deg"}),
        ("-2*x + u", {}),
        ("v", {"unit": "km", "v": "km/h"}),
        ("r*w", {"r": "m", "w": "rad/s"}),
        ("q/c + (a - x)/lag", {"unit": "°C", "q": "W", "c": "J/K", "a": "degC", "lag": "s"}),
        ("M/J", {"unit": "rad/s", "M": "Nm", "J": "kg m^2"}),
        ("v", {"v": "widgets"}),
        ("M", {"unit": "Nms", "M": "N m"}),
        ("M", {"unit": "kNms", "M": "kNm"}),
        ("F*r", {"unit": "mNm*s", "F": "N", "r": "mm"}),
        ("v", {"unit": "AU", "v": "au/s"}),
        ("v/k", {"unit": "m", "v": "m", "k": "TU"}),
        ("v/k", {"unit": "amps", "v": "V", "k": "H"}),
        ("w", {"unit": "rads", "w": "rad/s"}),
        ("q/(c*m)", {"unit": "K", "q": "W", "c": "J/kg K", "m": "kg"}),
        ("p", {"unit": "Pas", "p": "Pa"}),
        ("v", {"v": "9**9**9**9"}),
        ("v", {"v": "m/("}),
    ],
)
def test_what_is_right_or_unknown_is_not_judged(rate, units):
    assert warnings_for(rate, **units) == []


@pytest.mark.parametrize("label", [*units._EVERYDAY, "kg m^2/s^2", "1/min", "N*m", "deg / s^(2)"])
def test_the_everyday_units_are_read_as_pint_reads_them(label):
    quick, by_pint = units._everyday(label), units._by_pint(label)
    assert (quick.powers, quick.dimensions) == (by_pint.powers, by_pint.dimensions)
    assert quick.scale == pytest.approx(by_pint.scale, rel=1e-12)
