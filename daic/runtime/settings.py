"""Reads the text and TOML files that users save, and words what is wrong with them."""

import codecs
import tomllib
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)

from daic.errors import DaicError, PolicyError, suggest
from daic.runtime.formats import DocumentFormat, upgraded

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

#: Marks a key that the first release lacked. At its default it is left out of a digest, so that a
#: policy keeps the ID under which results were recorded.
Added = object()
DIGEST = "digest"


class Settings(BaseModel):
    """Frozen, with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_serializer(mode="wrap")
    def _less_added(self, dump: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
        dumped = dump(self)
        for key, field in type(self).model_fields.items() if info.context == DIGEST else ():
            if Added in field.metadata and getattr(self, key) == field.default:
                del dumped[key]
        return dumped


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return (value,) if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number")
    return value


AnyCase = BeforeValidator(_lower)
OneOrMany = BeforeValidator(_listed)
Word = Annotated[str, AnyCase]
Words = Annotated[tuple[Word, ...], OneOrMany]
Number = Annotated[float, BeforeValidator(_not_boolean)]


def read_text(path: Path, error: type[DaicError], *, fallback: str | None = None) -> str:
    """Decodes by the byte-order mark, else as UTF-8, else by `fallback`. Lines end in LF."""
    try:
        data = path.read_bytes()
    except OSError as cause:
        raise error(f"cannot read {path}: {cause.strerror}") from cause
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as cause:
        if fallback is None or encoding != "utf-8":
            line = data.count(b"\n", 0, cause.start) + 1
            raise error(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from cause
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, form: DocumentFormat) -> dict[str, Any]:
    try:
        settings = tomllib.loads(read_text(path, PolicyError))
    except tomllib.TOMLDecodeError as cause:
        raise PolicyError(
            f"{path} is not valid TOML: {cause}. Put text in straight quotes, write true and "
            "false in lower case, and write decimals with a point."
        ) from cause
    if not settings:  # A failed copy must not turn a site's choices into the defaults.
        raise PolicyError(f"{path} holds no settings; if you want the defaults, write version = 1")
    return upgraded(settings, form, path, PolicyError)


def explain(error: ValidationError, schema: type[BaseModel]) -> str:
    """Each fault as `key: what is wrong`."""
    faults: list[str] = []
    for fault in error.errors():
        if fault["type"] == "too_short" and faults:
            continue  # A list comes out short when one of its items is at fault.
        place = fault["loc"]
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in place)
        if fault["type"] == "extra_forbidden":
            text = f"unknown key; {suggest(str(place[-1]), _keys(schema, place[:-1]))}"
        elif fault["type"] == "missing":
            text = "this key is required"
        elif fault["type"] == "value_error":
            text = fault["msg"].removeprefix("Value error, ")
        else:
            text = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}"
        faults.append(f"{key}: {text}" if key else text)
    return "; ".join(faults[:5])


def _keys(schema: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    for part in place:
        if isinstance(part, str) and part in schema.model_fields:
            schema = _table_in(schema.model_fields[part].annotation) or schema
    return list(schema.model_fields)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
