"""The readers' web pages for a trial."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI
from fastapi.responses import HTMLResponse, Response
from pydantic import Field

from daic.reports.page import environment
from daic_service.reader_study.site import HEADERS, Step, handle_errors
from daic_service.reader_study.trials.builder import read_values
from daic_service.reader_study.trials.sitting import Sitting
from daic_service.reader_study.trials.store import load_design, transaction

CONFIDENCE = {1: "just possibly", 2: "possibly", 3: "probably", 4: "very probably", 5: "certainly"}
#: The survey's table 2, from the worst to the best.
GRADES = {
    -3: "decidedly worse",
    -2: "clearly worse",
    -1: "slightly worse",
    0: "comparable",
    1: "slightly better",
    2: "clearly better",
    3: "decidedly better",
}
_Place = Annotated[float, Field(ge=-0.5, le=1 << 16)]


class _Answer(Step):
    marks: (
        Annotated[
            list[tuple[_Place, _Place, Annotated[int, Field(ge=1, le=5)]]], Field(max_length=50)
        ]
        | None
    ) = None
    #: The side that is taken for the original, and the second image against the first.
    chosen: Annotated[int, Field(ge=0, le=1)] | None = None
    grade: Annotated[int, Field(ge=-3, le=3)] | None = None


def application(folder: Path) -> FastAPI:
    app, design = FastAPI(openapi_url=None), load_design(folder)

    @contextmanager
    def sitting(token: str) -> Iterator[Sitting]:
        with transaction(folder) as db:
            yield Sitting(db, design, token)

    def render(status: int = 200, **values: object) -> HTMLResponse:
        template = environment("daic_service.reader_study").get_template("trial.html")
        page = template.render(
            design=design, consent=design.consent, confidence=CONFIDENCE, grades=GRADES, **values
        )
        return HTMLResponse(page, status, HEADERS)

    handle_errors(app, lambda: render(404, kind="unknown"))

    @app.get("/r/viewer.js")
    def viewer() -> Response:
        return _script("viewer.js")

    @app.get("/r/trial.js")
    def trial() -> Response:
        return _script("trial.js")

    @app.get("/r/{token}")
    def page(token: str) -> Response:
        with sitting(token) as reader:
            return render(**reader.page())

    @app.get("/r/{token}/values/{position}/{side}")
    def values(token: str, position: int, side: int) -> Response:
        """Raw floats, since the size of anything compressed would betray the version."""
        with sitting(token) as reader:
            file = reader.file(position, side)
        return Response(
            read_values(folder / file).astype("<f4").tobytes(),
            200,
            HEADERS,
            "application/octet-stream",
        )

    @app.post("/r/{token}/answer", status_code=204)
    def answer(token: str, given: _Answer) -> None:
        with sitting(token) as reader:
            reader.answer(given.position, given.model_dump(exclude={"position"}, exclude_none=True))

    @app.post("/r/{token}/next", status_code=204)
    def advance(token: str, given: Step) -> None:
        with sitting(token) as reader:
            reader.advance(given.position)

    return app


def _script(name: str) -> Response:
    return Response(Path(__file__).with_name(name).read_bytes(), media_type="text/javascript")
