"""Read a TOML file however an editor saved it, and check its keys against a schema."""

import json
import re
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import tomli  # Python's own copy reads TOML 1.1 only from 3.15, and a file must open on any
import tomli_w
from pydantic import BaseModel, ConfigDict, ValidationError

from psp_control.psp.errors import InputError, suggest
from psp_control.psp.formula.tokens import plain
from psp_control.psp.storage import check_format

MAX_BYTES = 1_000_000

_STRING_OR_COMMENT = re.compile(  # an open string matches too, or scanning would be quadratic
    r'("""(?:\\.|[^\\"]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?|#[^\n]*)",
    re.DOTALL,
)
_CODE_FENCE = re.compile(r"\A(\s*)```\w*[ \t]*$(.*)^```\s*\Z", re.DOTALL | re.MULTILINE)
_ENDLESS_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){16}")  # tomli takes quadratic time
_BARE_KEY = re.compile(r"(?<![\w-])([\w-]+)(?=[ \t]*(?:[=.]|\][ \t]*$))", re.MULTILINE)
_BINARY = re.compile(r"^[^#\n]*?[\x00-\x08\x0e-\x19]", re.MULTILINE)  # no editor types these
_UNDECODED = "\ufffd"


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


Schema = TypeVar("Schema", bound=Table)


def read_any_text(path: Path, if_binary: str, most_bytes: int = MAX_BYTES) -> str:
    """The file's text with plain line ends, and a mark for each byte of a legacy code page.

    `if_binary` tells the user what to give in the place of a file that is not text.
    """
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > most_bytes
            data = file.read(MAX_BYTES if too_large else most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read ({error.strerror}).") from error
    # This tells only the forms of Unicode apart. A guessed code page could change a name or a sign.
    text = data.decode(json.detect_encoding(data), errors="replace")
    text = re.sub("\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\x00"))
    if _BINARY.search(text):
        raise InputError(f"{path}: this is a binary file, not text. {if_binary}")
    if too_large or len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes:,} bytes.")
    return _CODE_FENCE.sub(r"\1\2", text)


def read_text(path: Path) -> str:
    """A TOML file's text. Bytes of a legacy code page may stand in comments."""
    text = read_any_text(path, "Give a TOML file.")
    require_decoded(_STRING_OR_COMMENT.sub(lambda m: "" if m[0][0] == "#" else m[0], text), path)
    return text


def require_decoded(code: str, path: Path) -> None:
    """`code` is the file's text without its comments, but with all its lines."""
    if _UNDECODED in code:
        line = code.count("\n", 0, code.index(_UNDECODED)) + 1
        raise InputError(
            f"{path}: line {line}: a character outside a comment is in an unknown code page. "
            "Save the file as UTF-8."
        )


def read_tables(text: str, source: str, schema: type[Schema], newest_format: int) -> Schema:
    if not text.strip():
        raise InputError(f"{source}: the file is empty.")
    if _ENDLESS_KEY.search(_STRING_OR_COMMENT.sub("x", text)):
        raise InputError(f"{source}: a dotted key has more than 16 parts.")
    try:
        data = _with_plain_keys(tomli.loads(as_strict_toml(text)))
    except RecursionError:
        raise InputError(f"{source}: tables or lists are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{source}: {_syntax_message(text, str(error))}") from None
    if "format" not in data:
        raise InputError(f"{source}: format: missing. Start the file with: format = 1")
    if data["format"] == str(newest_format):
        data["format"] = newest_format
    check_format(data["format"], newest_format, source)
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{source}: {_key_message(schema, dict(first))}") from None


def replace_strings(text: str, key: str, new: Callable[[int], str | None]) -> str:
    """Wherever `key` has a string as its value, put the TOML that `new` gives for that place."""
    parts = _STRING_OR_COMMENT.split(text)
    assignment = re.compile(rf"""(?<![\w-])["']?{key}["']?\s*=\s*\Z""")
    for i in range(1, len(parts), 2):
        if assignment.search(plain("".join(parts[max(0, i - 2) : i])[-200:])):
            parts[i] = (parts[i][0] != "#" and new(i)) or parts[i]
    return "".join(parts)


def comments_in(text: str) -> list[str]:
    return [part.rstrip() for part in _STRING_OR_COMMENT.findall(text) if part[0] == "#"]


def as_strict_toml(text: str) -> str:
    """Outside strings and comments, make signs and spaces plain and quote keys such as β."""
    parts = _STRING_OR_COMMENT.split(text)
    for i in range(0, len(parts), 2):
        if not parts[i].isascii():
            parts[i] = _BARE_KEY.sub(
                lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', plain(parts[i])
            )
    return "".join(parts)


def _with_plain_keys(data: Any) -> Any:
    """Spell keys as formulas spell names, so that the micro sign in one finds mu in the other."""
    if isinstance(data, list):
        return [_with_plain_keys(item) for item in data]
    if not isinstance(data, dict):
        return data
    table = {}
    for key, value in data.items():
        if plain(key) in table or not plain(key).isprintable():
            raise ValueError(f"the key {key[:60]!r} repeats another, or has a hidden character")
        table[plain(key)] = _with_plain_keys(value)
    return table


def _syntax_message(text: str, cause: str) -> str:
    if "(at " not in cause:
        return f"{cause.partition(';')[0]}."
    place = re.search(r" \(at line (\d+), column \d+\)", cause)
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line = lines[number - 1].strip()
    code = _STRING_OR_COMMENT.sub("", line)
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        mend = "This key or table is given twice; keep one."
    elif re.search(r"\d,\d", code):
        mend = "Write a number with a decimal point and no commas: 1.5, not 1,5."
    elif re.search("[“”„‘’]", code):
        mend = 'Use straight quotes: "...".'
    elif re.search(r"=\s*[-+]?(\.\d|\d+\.(?!\d))", code):
        mend = "Put a digit on both sides of the point: 0.5 or 5.0."
    elif re.search(r"=\s*(True|False|TRUE|FALSE|yes|no)\b", code):
        mend = "Write true or false."
    elif code.count("{") != code.count("}"):
        mend = "Close each { with a }."
    else:
        mend = 'Write key = value, with formulas and text in quotes: rate = "2*x".'
    cause = re.sub(r" \(at .*\)$", "", cause)[:200]
    return f"line {number}, {line[:100]!r}: {cause}. {mend}"


def _key_message(schema: type[Table], fault: dict[str, Any]) -> str:
    location = fault["loc"]
    key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in location)
    if fault["type"] == "extra_forbidden":
        return f"{key}: unknown key. {suggest(location[-1], _keys_at(schema, location[:-1]))}"
    if fault["type"] == "missing":
        return f"{key}: missing. Add it."
    if fault["type"] == "too_long":
        most, found = fault["ctx"]["max_length"], fault["ctx"]["actual_length"]
        return f"{key}: {found} entries, and the limit is {most}."
    if fault["type"] == "model_type":
        keys = ", ".join(f"{name} = ..." for name in _keys_at(schema, location))
        return f"{key}: expected a table with keys from {{ {keys} }}, not {fault['input']!r:.60}."
    if fault["type"] == "dict_type":
        return f"{key}: expected a table, as in {{ name = ... }}, not {fault['input']!r:.60}."
    return f"{key}: {fault['msg'].removeprefix('Value error, ')} (found {fault['input']!r:.60})."


def _keys_at(schema: type[Table], location: tuple[Any, ...]) -> list[str]:
    parts = iter(location)
    for part in parts:
        annotation: Any = schema.model_fields[part].annotation
        while not (isinstance(annotation, type) and issubclass(annotation, Table)):
            origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
            if origin in (dict, list):
                next(parts, None)  # the user's own name, or a position
            annotation = arguments[1] if origin is dict else arguments[0]
        schema = annotation
    return list(schema.model_fields)


def quoted(text: str) -> str:
    """As a TOML string on one line."""
    return tomli_w.dumps({"x": text.encode(errors="replace").decode()})[len("x = ") : -1]
