"""Search for a law with the user's own simulator."""

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from joblib.externals.loky.backend.reduction import dumps

from psp_control.experiments.evolution.checkpoint import checkpoint_is_due
from psp_control.experiments.evolution.search import Watcher, progress_of
from psp_control.experiments.own_simulator.folder import opened, save
from psp_control.experiments.own_simulator.result import SearchResult
from psp_control.experiments.own_simulator.task import SearchSpace, Setup, read_task, set_up
from psp_control.experiments.parallel.workers import check_jobs, workers
from psp_control.psp.errors import InputError, PspError
from psp_control.psp.law import Law
from psp_control.psp.search.candidate import Entry
from psp_control.psp.search.loop.front import knee
from psp_control.psp.search.loop.rounds import search_rounds
from psp_control.psp.search.loop.state import Map, SearchState
from psp_control.psp.search.plan import Budget
from psp_control.psp.search.tasks.function_objective import Failure, Ranges, with_failures

_DEFAULT_EVALUATIONS = 30_000  # about a minute, for an objective that takes a millisecond
_FAIR_TRIAL = 200  # laws; an objective that raises an error for each of so many is broken


def search(
    objective: Callable[[Law], Any],
    inputs: Ranges,
    outputs: Ranges,
    *,
    evaluations: int | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    max_size: int = 40,
    guess: Law | str | Mapping[str, str] | None = None,
    functions: str | Sequence[str] | None = None,
    form: str | Mapping[str, str] | None = None,
    memory: int | None = None,
    period: float = 0.0,
    islands: int = 2,
    jobs: int | None = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    progress: Watcher | None = None,
) -> SearchResult:
    """Find the law that minimises a function of your own.

    Parameters
    ----------
    objective
        Takes a `Law`, and always gives the same answer for it: a number, or an array of errors
        whose squares are summed. The latter is much faster to tune.
    inputs
        The range of each input, over which the law is proved finite.
    outputs
        The bounds that each output is clipped to.
    evaluations, time_limit
        The budget. Without one, the search ends when it stalls, or after 30,000 evaluations.
    seed
        The same seed gives the same result.
    max_size, memory, period
        The most nodes, the most states, and the time between the samples of a law with memory.
    guess, functions, form
        A law to start from, the parts that it may use, and a formula with gaps to keep to.
    islands
        The tasks in a round. It changes the result.
    jobs, scheduler
        The cores to use, or a Dask scheduler's address.
    out
        A folder in which the search is saved. The same call goes on from there.
    progress
        Called after each round.

    Returns
    -------
    SearchResult
        The `law` and its `score`. Ctrl-C returns the best so far.

    Examples
    --------
    >>> def errors(law):
    ...     return [law(x) - 2 * x for x in (-1, 0.3, 1)]
    >>> found = psp.search(errors, {"x": (-1, 1)}, {"u": (-5, 5)}, evaluations=1500)
    >>> round(float(found.law(0.5)), 2)
    1.0
    """
    task = read_task({
        "inputs": inputs, "outputs": outputs, "period": period, "seed": seed, "max_size": max_size,
        "islands": islands, "memory": memory, "functions": functions, "guess": guess, "form": form,
    })  # fmt: skip
    setup, budget = set_up(objective, task), _budget(evaluations, time_limit)
    _check_workers(objective, task, jobs, scheduler)
    if setup.plan.guess and not setup.form:
        proof = setup.judged.proof(setup.plan.guess.program)
        if proof.status != "proved":
            _note(f"the guess is not proved finite, so it cannot be the result: {proof.cause}.")
    folder = None if out is None else Path(out)
    with opened(folder, task, setup) if folder else nullcontext(SearchState()) as state:
        return _Search(task, setup, budget, folder, state).run(jobs, scheduler, progress)


def _budget(evaluations: int | None, time_limit: float | None) -> Budget:
    for key, value in (("evaluations", evaluations), ("time_limit", time_limit)):
        if value is not None and not (isinstance(value, numbers.Real) and value >= 0):
            raise InputError(f"{key}: expected a number above 0, not {value!r}.")
    if evaluations is None and time_limit is None:
        return Budget(_DEFAULT_EVALUATIONS, stop_when_stalled=True)
    return Budget(evaluations or math.inf, time_limit or math.inf)


def _check_workers(
    objective: Any, task: SearchSpace, jobs: int | None, scheduler: str | None
) -> None:
    check_jobs(jobs)
    if jobs == 1 and scheduler is None:
        return
    try:
        dumps(objective)
    except Exception as error:  # pickling runs the user's own code
        raise InputError(
            f"objective: it cannot be sent to a worker ({error}). Open files, connections and "
            "simulators inside the function, or use jobs=1."
        ) from None
    if jobs and jobs > task.islands:
        _note(f"{task.islands} islands keep only as many cores busy. Give islands={jobs} for all.")


class _Search:
    def __init__(
        self,
        task: SearchSpace,
        setup: Setup,
        budget: Budget,
        folder: Path | None,
        state: SearchState,
    ) -> None:
        self.task, self.setup, self.budget, self.folder = task, setup, budget, folder
        self.state = state
        self.first_failure: Failure | None = None
        self.always_raised = not state.front

    def run(
        self, jobs: int | None, scheduler: str | None, progress: Watcher | None
    ) -> SearchResult:
        objective, plan, due = self.setup.objective, self.setup.plan, checkpoint_is_due()
        try:
            with workers(jobs, scheduler) as spread:
                watched = partial(self._spread, spread)
                for state in search_rounds(objective, plan, self.state, self.budget, watched):
                    self.state = state
                    if due(state):
                        self._save()
                    if progress:
                        best = self._best()
                        law = self.setup.law(best) if best else None
                        progress(progress_of(state, self.budget, best, law))
                    if self.always_raised and state.cases >= _FAIR_TRIAL:
                        break
        except KeyboardInterrupt:
            if not self.state.front:
                raise
        finally:
            self._save()
        return self._result()

    def _spread(
        self, spread: Map, function: Callable[[Any], Any], tasks: Iterable[Any]
    ) -> Iterator[Any]:
        """The islands' reports. They come in order, so the first error is the same on any cores."""
        for report, failures in spread(partial(with_failures, function), tasks):
            self.always_raised &= failures.raised >= failures.calls
            if failures.first and not self.first_failure:
                self.first_failure = failures.first
                _note(f"the objective failed, which fails only that law. {failures.first}")
            yield report

    def _best(self) -> Entry | None:
        return knee(self.state.front, self.setup.objective.ranking) if self.state.front else None

    def _save(self) -> None:
        """Not before there is a law, so that a search with a mended objective starts afresh."""
        if self.folder and self.state.front:
            save(self.folder, self.state, self._result())

    def _result(self) -> SearchResult:
        state, failure = self.state, self.first_failure
        if (best := self._best()) is None:
            raise PspError(self._why_no_law())
        return SearchResult(
            self.setup.law(best),
            best.score,
            [(self.setup.law(entry), entry.score) for entry in state.front],
            state.cases,
            self.task,
            "evaluations" if state.stopped == "cases" else state.stopped or "interrupted",
            str(failure) if failure else None,
        )

    def _why_no_law(self) -> str:
        if self.always_raised and self.first_failure:
            return f"The objective failed for every law that was tried. {self.first_failure}"
        proved = " and proved finite over the inputs' ranges"
        if (
            self.setup.form
            and self.setup.judged.proof(self.setup.form.form.with_numbers()).status != "proved"
        ):
            return f"No law of this form was scored{proved}. Look for a pole in it."
        first = f" {self.first_failure}" if self.first_failure else ""
        return f"The objective gave NaN or infinity for every law that was tried{proved}.{first}"


def _note(text: str) -> None:
    print(f"Note: {text}", file=sys.stderr)
