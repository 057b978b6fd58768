"""The reference of the settings files, from their pydantic models."""

import json
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from daic import Model, Policy
from daic.runtime.settings import Settings
from daic_service.net.credentials import TokenSource
from daic_service.node.settings import Config
from daic_service.reader_study.design import Design
from manual.markdown import prose, table

_FILES: dict[str, type[BaseModel]] = {
    "Node settings": Config,
    "Policy": Policy,
    "Credentials": TokenSource,
    "Reader study design": Design,
}


def lines() -> Iterator[str]:
    places: dict[type[BaseModel], str] = {}
    for title, model in _FILES.items():
        yield from (f"## {title}", "")
        yield from _table(model, title, "", places)


def _table(
    model: type[BaseModel], file: str, prefix: str, places: dict[type[BaseModel], str]
) -> Iterator[str]:
    """A table that is used in several places is described once."""
    rows, later = [], []
    for key, field in model.model_fields.items():
        if not field.description:
            raise SystemExit(f"{model.__name__}.{key} needs a Field(description=...)")
        meaning = prose(field.description)
        if inner := _table_in(field.annotation):
            if inner not in places:
                places[inner] = f"{file}: {prefix}{key}"
                later.append((inner, f"{prefix}{key}."))
            anchor = places[inner].lower().replace(":", "").replace(".", "").replace(" ", "-")
            meaning += f" [Its keys](#{anchor})."
        rows.append((f"`{key}`", _default(field), meaning))
    yield from table(("key", "default", "meaning"), rows)
    for inner, name in later:
        yield from (f"### {places[inner]}", "")
        yield from _table(inner, file, name, places)


def _table_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return None if annotation is Model else annotation  # A policy names a model by its file.
    return next(filter(None, map(_table_in, get_args(annotation))), None)


def _default(field: Any) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value in (None, (), {}) or _table_in(field.annotation):
        return ""
    text = json.dumps(to_jsonable_python(value), ensure_ascii=False)
    return f"`{text}`" if len(text) < 60 else ""
