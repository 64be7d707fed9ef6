"""Export a law as code that behaves as the law did when it was scored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from psp_control.experiments.export.found import (
    chosen_from,
    describe_found,
    describe_within,
    proof_within,
    ranges_of,
    sweep_of,
)
from psp_control.experiments.export.notes import (
    describe,
    describe_origin,
    describe_problem,
    describe_single_precision,
)
from psp_control.experiments.own_simulator.result import SearchResult, result_to_json, stored_result
from psp_control.experiments.storage.law_file import law_to_json, read_law_file
from psp_control.experiments.storage.subject import Subject, Target, load_subject
from psp_control.psp.errors import InputError, suggest
from psp_control.psp.export.c import DEFAULT_STEM, CFiles, read_prefix
from psp_control.psp.export.document import latex_document
from psp_control.psp.export.fmu import Clock, build_fmu
from psp_control.psp.export.identifiers import is_free_in_matlab
from psp_control.psp.export.listing import Envelope
from psp_control.psp.export.scripts import matlab_function, numpy_module, sympy_module
from psp_control.psp.export.vectors import (
    sample_sequences,
    sample_vectors,
    sequences_csv,
    vectors_csv,
)
from psp_control.psp.formula.finiteness import prove_finite
from psp_control.psp.formula.memory import opened
from psp_control.psp.law import Law
from psp_control.psp.storage import require_new, write_new
from psp_control.simulation.analysis.envelope import envelope_of
from psp_control.simulation.plants.flight import fly
from psp_control.simulation.plants.stepped.sources import PlantName
from psp_control.simulation.problem.laws import LawText
from psp_control.simulation.problem.loading import Overrides
from psp_control.simulation.problem.model import SECONDS_IN, Problem

LANGUAGES = ("c", "python", "matlab", "latex", "sympy", "json", "fmu")
_NO_TIME_UNIT = "No unit of time was stated, so importers take it to be the second."


@dataclass(frozen=True)
class Export:
    text: str = field(repr=False)  # of the main file, or an FMU's model description
    files: list[Path]  # those written
    single_precision: str | None = None  # what it does to the flight, if it was asked for
    no_binary: str | None = None  # why an FMU holds only source

    def __str__(self) -> str:
        return self.text


def export(
    target: Target | SearchResult,
    to: str,
    *,
    law: Law | LawText | Path | None = None,
    overrides: Overrides | None = None,
    size: int | None = None,
    out: str | Path | None = None,
    single: bool = False,
    test_vectors: bool = False,
    prefix: str | None = None,
    tunable: bool = False,
    plant: PlantName | None = None,
) -> Export:
    """Write a law in another language.

    Parameters
    ----------
    target
        A `Run`, the path of a run folder or of an exported JSON law, or a problem with `law`.
    to
        One of c, python, matlab, latex, sympy, json and fmu.
    law
        A `Law`, a formula, a line for each term and control, or a system of python-control.
    overrides
        Values of parameters, requirements or the period, by name.
    size
        Take the run's best law of at most this many nodes.
    out
        A new file, which an FMU needs. C's header goes beside it.
    single
        C uses float in place of double.
    test_vectors
        Add a table of vectors, and a program in C that checks them.
    prefix
        What starts each global name.
    tunable
        C takes its constants from a struct, and an FMU has them as parameters.
    plant
        A simulator to fly in place of any equations: `gym:ID`, `FILE.py:CLASS`, an FMU's path, or a
        function that makes an object with Gymnasium's `reset` and `step`.

    Returns
    -------
    Export
        The `text`, and the `files` that were written.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> files = psp.export(cart, "c", law="-6*x - 6*v", out="law.c").files
    >>> sorted(file.name for file in files)
    ['law.c', 'law.h']
    """
    if to not in LANGUAGES:
        raise InputError(f"--to {to}: unknown language. {suggest(to, LANGUAGES)}")
    if (single or test_vectors) and to != "c":
        raise InputError("--single and --test-vectors are for C. Add --to c, or leave them out.")
    if tunable and to not in ("c", "fmu"):
        raise InputError(
            "--tunable is for C and for an FMU. Choose one with --to, or leave it out."
        )
    if prefix is not None and to != "c":
        raise InputError("--prefix is for C, whose names are global. Add --to c, or leave it out.")
    prefix = None if prefix is None else read_prefix(prefix)
    if test_vectors and out is None:
        raise InputError("--test-vectors writes several files. Add --out law.c.")
    if to == "fmu" and Path(out or "").suffix.lower() != ".fmu":
        raise InputError("An FMU is an archive, whose name ends in .fmu. Add --out law.fmu.")
    paths = [] if out is None else _new_paths(Path(out), to, test_vectors)
    source, stem = (
        _open(target, law, overrides, size, plant),
        paths[0].stem if paths else DEFAULT_STEM,
    )
    if to == "json":
        return _written(paths, [_json(source)])
    if not source.law.controls and to != "latex":
        raise InputError(
            f"--to {to}: this problem has no control, so there is no code to write. "
            "For the values of its free parameters, use --to json or --to latex."
        )
    if tunable and not source.law.program.constants:
        raise InputError("--tunable: this law has no constant. Write its gains, as in 1.0*x.")
    known = _described(source, single)
    if to == "fmu":
        starts = {name: known.signals[name][0] for name in known.law.inputs}
        clock = Clock(known.time_unit, SECONDS_IN[known.time_unit]) if known.time_unit else None
        notes = [known.notes[0], *[_NO_TIME_UNIT] * (clock is None), *known.notes[1:]]
        fmu = build_fmu(known.law, notes, stem, starts, known.duration, clock, tunable)
        write_new(paths[0], fmu.archive)
        return Export(fmu.description, paths, no_binary=fmu.no_binary)
    if to != "c":
        return _written(paths, [_text(known, to, stem)])
    notes = known.notes + known.single_precision
    files = CFiles(known.law, notes, single, stem, prefix, known.envelope, tunable)
    texts = [
        files.source(),
        files.header(),
        *(_checks(known, files, single) if test_vectors else []),
    ]
    return _written(paths, texts, " ".join(known.single_precision) or None)


def load_law(path: str | Path) -> Law:
    """Read a law that was exported as JSON, or that `search` left in its folder.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    Law
        Call it with its inputs, or step its `controller()`.

    Examples
    --------
    >>> cart = psp.new_problem("cart.toml")
    >>> _ = psp.export(cart, "json", law="-6*x - 6*v", out="law.json")
    >>> law = psp.load_law("law.json")
    >>> float(law(x=0.5, v=0))
    -3.0
    """
    found = stored_result(path)
    return found.law if found else read_law_file(path)[1]


class _Described(NamedTuple):
    law: Law
    notes: list[str]  # for the opening comment
    signals: Mapping[str, np.ndarray]  # values that the inputs take, from the start
    duration: float | None
    single_precision: list[str]  # sentences
    envelope: Envelope
    time_unit: str = ""


def _open(
    target: Target | SearchResult,
    law: Law | LawText | Path | None,
    overrides: Overrides | None,
    size: int | None,
    plant: PlantName | None,
) -> Subject | SearchResult:
    if isinstance(target, Law):
        raise InputError("Give the run or the search's result itself, or a problem and law=.")
    if not isinstance(target, SearchResult):
        if (stored := stored_result(target)) is None:
            return load_subject(target, law, overrides, size, plant=plant, flies=False)
        target = stored
    if law or overrides:
        raise InputError("A result of search() has no problem, so --law and --set do not apply.")
    return chosen_from(target, size)


def _described(source: Subject | SearchResult, single: bool) -> _Described:
    effect = ["The law was not scored in single precision. Try it in your simulator."] * single
    if isinstance(source, SearchResult):
        ranges: Envelope = source.task.inputs
        return _Described(
            source.law, describe_found(source), sweep_of(ranges), None, effect, ranges
        )
    if _is_stepped(problem := source.problem):
        ranges = ranges_of(source)
        notes = describe_problem(problem) + describe_within(source.law, ranges)
        notes += describe_origin(source)
        sweep = sweep_of(ranges)
        return _Described(
            source.law, notes, sweep, problem.max_time, effect, ranges, problem.time_unit
        )
    flight = fly(source.problem, source.law)
    effect = describe_single_precision(source, flight) if single else []
    envelope = envelope_of(source.problem, source.law)
    notes = describe(source, flight, envelope)
    return _Described(
        source.law,
        notes,
        flight.trajectory,
        flight.time or None,
        effect,
        envelope.box,
        source.problem.time_unit,
    )


def _written(paths: list[Path], texts: list[str], single_precision: str | None = None) -> Export:
    for path, text in zip(paths, texts, strict=False):
        write_new(path, text)
    return Export(texts[0], paths, single_precision)


def _new_paths(out: Path, to: str, test_vectors: bool) -> list[Path]:
    require_new(out)
    if to == "matlab" and not is_free_in_matlab(out.stem):
        raise InputError(
            f"{out}: MATLAB calls a function by its file's name, and '{out.stem}' cannot be one. "
            "Choose a name such as control_law.m."
        )
    if to == "c" and out.suffix.lower() == ".h":
        raise InputError(f"{out}: name the source, {out.stem}.c. The header is written beside it.")
    endings = [".h"] * (to == "c") + ["_check.c", "_vectors.csv"] * test_vectors
    companions = [out.with_name(out.stem + ending) for ending in endings]
    for path in companions:
        require_new(path)
    return [out, *companions]


def _json(source: Subject | SearchResult) -> str:
    if isinstance(source, SearchResult):
        return result_to_json(source)
    if _is_stepped(source.problem):
        proof = proof_within(source.law, box := ranges_of(source))
    else:
        box = envelope_of(source.problem, source.law).box
        proof = prove_finite(opened(source.law.formulas), box)
    return law_to_json(source.problem, source.law, source.origin, box, proof.status)


def _is_stepped(problem: Problem) -> bool:
    return bool(problem.wiring) or not problem.has_equations


def _text(known: _Described, to: str, stem: str) -> str:
    if to == "matlab":
        return matlab_function(known.law, known.notes, stem, known.envelope)
    if to == "latex":
        return latex_document(known.law, known.notes)
    writers = {"python": numpy_module, "sympy": sympy_module}
    return writers[to](known.law, known.notes, known.envelope)


def _checks(known: _Described, files: CFiles, single: bool) -> list[str]:
    """The program and its vectors. Tunable constants count as inputs, for their rounding."""
    law, count = known.law, len(next(iter(known.signals.values())))
    flown = {**known.signals, **{n: np.full(count, x) for n, x in files.constants.items()}}
    constants = np.arange(len(law.inputs), len(files.law.inputs))
    if law.memory:
        samples = np.delete(sample_sequences(files.law, flown, single), 1 + constants, axis=1)
        return [files.sequence_check(samples), sequences_csv(law, samples)]
    tables = sample_vectors(files.law, flown, single)
    vectors = {name: np.delete(table, constants, axis=1) for name, table in tables.items()}
    return [files.check(vectors), vectors_csv(law, vectors)]
