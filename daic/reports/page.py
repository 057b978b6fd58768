"""Self-contained pages. Every value is escaped, and every picture is inside the file."""

import base64
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from daic.runtime import wording
from daic.runtime.files import write_atomically
from daic.search.constraints import in_words
from daic.version import __version__


@cache
def environment(package: str = __package__) -> Environment:
    """The package's templates, which may extend base.html."""
    pages = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader(__package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.globals["version"] = __version__
    pages.filters |= {
        "size": wording.size,
        "duration": wording.duration,
        "figure": wording.figure,
        "probability": wording.probability,
        "counted": wording.counted,
        "printable": wording.printable,
        "in_words": in_words,
        "thousands": "{:,}".format,
        "percent": lambda share: "–" if share is None else f"{share:.0%}",
        "words": lambda name: str(name).replace("_", " "),
    }
    return pages


def write_page(path: Path, template: str, **values: Any) -> None:
    page = environment().get_template(template).render(**values)
    write_atomically(path, page.encode(errors="backslashreplace"))


def data_uri(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
