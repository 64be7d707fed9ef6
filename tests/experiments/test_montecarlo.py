import csv
import pickle
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from psp_control.experiments.montecarlo.csv_file import flight_table
from psp_control.experiments.montecarlo.run import (
    BATCH,
    confidence_interval,
    fly_share,
    monte_carlo,
    percent,
)
from psp_control.experiments.montecarlo.tally import SAMPLE, joined
from psp_control.psp.errors import InputError
from psp_control.simulation.plants.flight import fly_many
from psp_control.simulation.problem.laws import read_law
from psp_control.simulation.problem.loading import load_problem, problem_from_text
from tests.oscillator import OSCILLATOR

CLOSED = "0.143*(v + 5) + tanh(0.691*(v + 5) + 2.712*(h/1000)^2*u - 0.668) - 9.449"
OPEN = "2.986358 - 6.928895e-4*(t + 0.25)"


def descents(law, runs, jobs=1, seed=0, **settings):
    problem = load_problem("lunar-descent", settings)
    return monte_carlo(problem, read_law(problem, law), runs, seed, jobs)


def numpy_descents(law, runs, noise, dispersion):
    """t, u, v and m at the end, with NumPy's random numbers and nothing of the package's."""
    random = np.random.default_rng(1)
    radius, mu, g0, dt = 1737.1e3, 4904.8695e9, 9.807, 0.5

    def spread(amplitude):
        return amplitude * random.uniform(-1, 1, runs)

    low, high = radius + 15e3, radius + 100e3
    burn = np.sqrt(mu / high) - np.sqrt(mu * (2 / high - 2 / (low + high)))
    thrust, isp = 440 * (1 + spread(0.02 * dispersion)), 310 * (1 + spread(0.01 * dispersion))
    h, v = 15e3 + spread(500 * dispersion), spread(2 * dispersion)
    u = np.sqrt(mu * (2 / low - 2 / (low + high))) + spread(3 * dispersion)
    m = 300 * np.exp(-burn / (isp * g0)) * (1 + spread(0.01 * dispersion))

    def rates(y, across, up, flow):
        _, h, u, v, m = y
        r = radius + h
        return np.array(
            [np.ones(runs), v, across / m - u * v / r, up / m + u * u / r - mu / r**2, -flow]
        )

    y, flying = np.array([np.zeros(runs), h, u, v, m]), np.full(runs, True)
    while flying.any() and y[0].max() < 1200:
        force, beta = thrust * (1 + spread(noise)), law(*y[:4]) % (2 * np.pi) * (1 + spread(noise))
        held = force * np.cos(beta), force * np.sin(beta), force / (isp * g0)
        a = rates(y, *held)
        b = rates(y + dt / 2 * a, *held)
        c = rates(y + dt / 2 * b, *held)
        change = dt / 6 * (a + 2 * b + 2 * c + rates(y + dt * c, *held))
        lands = flying & (y[1] + change[1] <= 0)
        y = y + change * np.where(lands, -y[1] / change[1], flying)
        flying &= ~lands
    return dict(zip("thuvm", y, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "law", "noise", "dispersion"),
    [
        (
            CLOSED,
            lambda t, h, u, v: (
                0.143 * (v + 5) + np.tanh(0.691 * (v + 5) + 2.712e-6 * h * h * u - 0.668) - 9.449
            ),
            0.05,
            1,
        ),
        (OPEN, lambda t, h, u, v: 2.986358 - 6.928895e-4 * (t + 0.25), 0.05, 0),
        (OPEN, lambda t, h, u, v: 2.986358 - 6.928895e-4 * (t + 0.25), 1e-4, 0),
    ],
    ids=["closed loop", "open loop", "half succeed"],
)
def test_statistics_agree_with_a_plain_numpy_simulation(text, law, noise, dispersion):
    ours = descents(text, 6000, noise=noise, dispersion=dispersion)
    theirs = numpy_descents(law, 1500, noise, dispersion)
    for name in "tuvm":
        assert stats.ks_2samp(ours.sample.end[name], theirs[name]).pvalue > 0.001, name
        assert abs(ours.end[name]["mean"] - theirs[name].mean()) < 4 * stats.sem(theirs[name])
    landed = ((abs(theirs["u"]) <= 1) & (abs(theirs["v"] + 5) <= 1) & (theirs["t"] < 1200)).sum()
    table = [[ours.successes, 6000 - ours.successes], [landed, 1500 - landed]]
    assert stats.fisher_exact(table).pvalue > 0.001
    assert noise > 0.01 or 0.2 < ours.success_rate < 0.8


@pytest.mark.slow
def test_the_result_depends_on_the_seed_and_not_on_the_jobs():
    one = descents(OPEN, 5000, noise=1e-4).summary()
    assert descents(OPEN, 5000, jobs=3, noise=1e-4).summary() == one
    assert descents(OPEN, 5000, seed=1, noise=1e-4).mean_cost != one["mean_cost"]


def test_a_task_beyond_the_sample_sends_only_a_tally():
    problem, firsts = load_problem("lunar-descent"), range(0, 10**6, BATCH)
    sent = fly_share(problem, read_law(problem, CLOSED), 0, firsts, SAMPLE, firsts[-2])
    assert sent.tally.reasons.total() == BATCH and len(pickle.dumps(sent)) < 5000


@pytest.mark.slow
def test_a_long_run_has_the_figures_of_all_its_flights():
    problem, batches = problem_from_text(OSCILLATOR, "swing.toml"), []
    law = read_law(problem, "0")
    result = monte_carlo(problem, law, 530_001, jobs=1, on_batch=batches.append)
    cost = joined(batches).cost
    assert len(cost) == 530_001 == result.successes + sum(result.failures.values())
    figures = [result.cost[key] for key in ("mean", "std", "min", "max")]
    assert figures == pytest.approx([cost.mean(), cost.std(ddof=1), cost.min(), cost.max()])
    assert monte_carlo(problem, law, 530_001, jobs=2).summary() == result.summary()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_flights():
    problem = problem_from_text(OSCILLATOR, "swing.toml")
    law, peaks = read_law(problem, "0"), []
    monte_carlo(problem, law, 1)
    for runs in (120_000, 600_000):
        tracemalloc.start()
        monte_carlo(problem, law, runs, jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


@pytest.mark.parametrize("successes", [0, 1, 500, 999, 1000])
def test_the_interval_is_the_exact_binomial_one(successes):
    expected = stats.binomtest(successes, 1000).proportion_ci(method="exact")
    assert confidence_interval(successes, 1000) == pytest.approx(expected, abs=1e-10)


def test_a_rare_failure_is_not_rounded_away():
    rates = (0, 1e-6, 0.5, 0.99996, 1 - 1e-6, 1)
    assert list(map(percent, rates)) == ["0", "0.0001", "50.00", "99.996", "99.9999", "100"]


def test_the_seeds_of_the_search_are_refused():
    with pytest.raises(InputError, match="seed"):
        descents(OPEN, 10, seed=-1)


@pytest.mark.slow
def test_the_summary_is_that_of_the_csv_and_the_worst_flight_replays(psp):
    command = ["montecarlo", "lunar-descent", "--law", OPEN, "--set", "noise=1e-4", "--seed", 7]
    summary = psp(*command, "--runs", 4500, "--csv", "all.csv", "--json").json
    table = np.genfromtxt("all.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert table["flight"].tolist() == list(range(4500))
    assert summary["success_rate"] == table["success"].mean()
    assert summary["mean_cost"] == pytest.approx(table["cost"][table["success"] == 1].mean())
    assert summary["failures"]["u too low"] == (table["u"] < -1).sum()
    u = table["u"]
    expected = [u.mean(), u.std(ddof=1), u.min(), *np.percentile(u, [1, 5, 50, 95, 99]), u.max()]
    assert list(summary["end"]["u"].values()) == pytest.approx(expected)
    widest = np.argsort(-np.maximum(abs(u), abs(table["v"] + 5)))[:5]
    assert [flight["flight"] for flight in summary["worst"]] == widest.tolist()
    replayed = psp(*shlex.split(summary["worst"][0]["replay"])[1:], "--json").json
    assert replayed["state"]["u"] == pytest.approx(u[widest[0]], abs=1e-6)


@pytest.mark.slow
def test_a_sweep_of_the_baseline(psp):
    command = ["montecarlo", "lunar-descent", "--baseline", "--sweep", "noise=0,0.05", "--runs", 20]
    calm, rough = psp(*command, "--csv", "all.csv", "--json").json["sweep"]
    assert (calm["set"], calm["random"], rough["set"]) == ({"noise": 0}, False, {"noise": 0.05})
    assert calm["success_rate"] == rough["success_rate"] == 1
    rows = csv.DictReader(Path("all.csv").read_text().splitlines())
    assert [row["noise"] for row in rows] == ["0.0"] * 20 + ["0.05"] * 20
    assert "no disturbance" in psp(*command).out


def test_nan_is_a_result(psp):
    command = ["montecarlo", "lunar-descent", "--law", "sqrt(-h)", "--runs", 10]
    summary = psp(*command, "--json").json
    assert (summary["failures"], summary["mean_cost"]) == ({"NaN or infinity": 10}, None)
    assert "0 of 10 flights succeed" in psp(*command).out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--csv", "mine.csv"], "already exists"),
        (["--baseline"], "in place of a law"),
        (["--sweep", "nose=0,1"], "Did you mean 'noise'"),
        (["--sweep", "noise=0,,1"], "noise"),
        (["--sweep", "noise=0,1", "--set", "noise=0"], "Keep one"),
    ],
)
def test_bad_input_is_refused(psp, options, message):
    Path("mine.csv").write_text("mine")
    outcome = psp("montecarlo", "lunar-descent", "--law", "3", *options)
    assert outcome.status == 2
    assert message in outcome.err
    assert Path("mine.csv").read_text() == "mine"


def test_an_interrupted_csv_is_removed(tmp_path):
    with pytest.raises(KeyboardInterrupt), flight_table(tmp_path / "all.csv"):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_one_undisturbed_flight_stands_for_all():
    problem, runs = load_problem("lunar-descent", {"noise": 0}), BATCH + 3
    law = read_law(problem, OPEN)
    each, result = fly_many(problem, law, 7, 0, runs), monte_carlo(problem, law, runs, 7, 1)
    assert result.successes == each.success.sum() == runs
    assert result.sample.cost == pytest.approx(each.cost, rel=1e-12)
    assert result.sample.end["v"] == pytest.approx(each.state["v"], rel=1e-9)
