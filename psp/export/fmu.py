"""A law as an FMI 2.0 co-simulation unit: its description, its C source, and a binary if we can."""

import io
import math
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from psp_control.psp.export.c import CFiles
from psp_control.psp.export.fmu_binary import NoBinary, binary_of
from psp_control.psp.export.identifiers import in_ascii
from psp_control.psp.export.templates import render
from psp_control.psp.formula.nodes import unused_name
from psp_control.psp.law import Law
from psp_control.psp.version import VERSION

_WRAPPER, _LAW = "fmu.c", "law.c"  # the first includes the second


class Clock(NamedTuple):
    """The unit of a law's time. FMI takes it to be the second, unless a unit declares another."""

    unit: str
    seconds: float


class Fmu(NamedTuple):
    archive: bytes
    description: str  # modelDescription.xml
    no_binary: str | None  # why it holds only source, and what to do about that


def build_fmu(
    law: Law,
    notes: Sequence[str],
    stem: str,
    starts: Mapping[str, float],
    stop_time: float | None = None,
    clock: Clock | None = None,
    tunable: bool = False,
) -> Fmu:
    """`starts` are the inputs' values until the importer sets them. An input t is its clock."""
    identifier = in_ascii(stem)
    code = CFiles(law, notes, prefix=identifier, tunable=tunable)
    source = code.source()
    inputs = {n: float(starts[n]) if math.isfinite(starts[n]) else 0.0 for n in law.inputs}
    inputs.pop("t", None)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, source)}}}"
    sources = {_WRAPPER: _wrapper(code, guid, inputs, clock), _LAW: source}
    description = _description(
        law, notes, identifier, guid, inputs, stop_time, clock, code.constants
    )
    files = {"modelDescription.xml": description.encode()}
    files |= {f"sources/{name}": text.encode() for name, text in sources.items()}
    try:
        files |= binary_of(sources, _WRAPPER, identifier)
    except NoBinary as cause:
        advice = "Build it with the importing tool, or with: fmpy compile"
        return Fmu(_zipped(files), description, f"The FMU holds only source: {cause}. {advice}")
    return Fmu(_zipped(files), description, None)


def _wrapper(code: CFiles, guid: str, inputs: Mapping[str, float], clock: Clock | None) -> str:
    law = code.law
    places = {name: f"psp_in[{i}]" for i, name in enumerate(inputs)} | {"t": "psp_time"}
    read = [places[name] for name in law.inputs if name not in code.constants]
    return render(
        "fmu.c.j2",
        guid=guid,
        period=repr(float(law.period)),
        starts=[repr(value) for value in (*inputs.values(), *code.constants.values())],
        applied=", ".join([*["&psp_tuned"] * bool(code.constants), *read]),
        law_file=_LAW,
        declares_time=clock is not None,
        **code.values,
    )


def _description(
    law: Law,
    notes: Sequence[str],
    identifier: str,
    guid: str,
    inputs: Mapping[str, float],
    stop_time: float | None,
    clock: Clock | None,
    constants: Mapping[str, float],
) -> str:
    root = ElementTree.Element("fmiModelDescription")
    summary = " ".join(notes[: notes.index("")] if "" in notes else notes)
    _set(root, fmiVersion="2.0", modelName=identifier, guid=guid, description=summary)
    _set(root, generationTool=f"psp-control {VERSION}", variableNamingConvention="flat")
    kind = _child(root, "CoSimulation", modelIdentifier=identifier)
    _set(kind, canHandleVariableCommunicationStepSize="true")
    _set(kind, canGetAndSetFMUstate="true", canSerializeFMUstate="true")
    _child(_child(kind, "SourceFiles"), "File", name=_WRAPPER)
    labels = [*(law.inputs[name] for name in inputs), *(c.unit for c in law.controls)]
    labels += [clock.unit] if clock else []
    if units := [unit for unit in dict.fromkeys(map(_printable, labels)) if unit]:
        definitions = _child(root, "UnitDefinitions")
        for unit in units:
            element = _child(definitions, "Unit", name=unit)
            if clock and unit == clock.unit:
                _child(element, "BaseUnit", s=1, factor=clock.seconds)
    _child(_child(root, "LogCategories"), "Category", name="logStatusError")
    _child(root, "DefaultExperiment", startTime=0, stopTime=stop_time, stepSize=law.period or None)

    variables = _child(root, "ModelVariables")

    def variable(name: str, causality: str, variability: str) -> ElementTree.Element:
        element = _child(variables, "ScalarVariable", name=name, valueReference=len(variables))
        _set(element, causality=causality, variability=variability)
        return _child(element, "Real")

    for name, start in inputs.items():
        _set(variable(name, "input", "continuous"), unit=law.inputs[name], start=start)
    for name, value in constants.items():
        _set(variable(name, "parameter", "tunable"), start=value)
    for control in law.controls:
        real = variable(control.name, "output", "discrete" if law.period else "continuous")
        _set(real, unit=control.unit, min=control.low, max=control.high)
    if clock:
        name = unused_name("time", {*law.inputs, *law.text, *constants})
        _set(variable(name, "independent", "continuous"), unit=clock.unit)
    structure = _child(root, "ModelStructure")
    for tag in ("Outputs", "InitialUnknowns"):
        unknowns = _child(structure, tag)
        for index in range(len(law.controls)):
            _child(unknowns, "Unknown", index=len(inputs) + len(constants) + index + 1)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True).decode() + "\n"


def _child(
    parent: ElementTree.Element, tag: str, **attributes: str | float | None
) -> ElementTree.Element:
    child = ElementTree.SubElement(parent, tag)
    _set(child, **attributes)
    return child


def _set(element: ElementTree.Element, **attributes: str | float | None) -> None:
    """Those that have a value."""
    for name, value in attributes.items():
        if value not in (None, math.inf, -math.inf) and (text := _printable(str(value))):
            element.set(name, text)


def _printable(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "".join(c if c.isprintable() else " " for c in text).strip()


def _zipped(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)  # with no date, so the same law gives the same file
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
