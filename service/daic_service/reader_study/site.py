"""The readers' web pages."""

import io
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.responses import HTMLResponse, Response
from PIL import Image
from pydantic import BaseModel, Field

from daic.backends import Grey
from daic.evidence.pictures import read_picture
from daic.reports.page import environment
from daic_service.reader_study.design import SCALE
from daic_service.reader_study.progress import OutOfStepError, UnknownReaderError
from daic_service.reader_study.sitting import Sitting
from daic_service.reader_study.store import load_design, transaction

#: The longer side, as in the thesis.
_SHOWN_PIXELS = 800
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": "default-src 'self'; style-src 'unsafe-inline'",
}


class Step(BaseModel):
    position: int


class _Answer(Step):
    criterion: int
    score: int | None = Field(ge=1, le=5)


def enlarged(pixels: Grey) -> bytes:
    """An uncompressed PNG, since the size of a compressed one would betray the level."""
    image, data = Image.fromarray(pixels), io.BytesIO()
    scale = max(_SHOWN_PIXELS / max(image.size), 1)
    size = round(image.width * scale), round(image.height * scale)
    image.resize(size, Image.Resampling.BICUBIC).save(data, "PNG", compress_level=0)
    return data.getvalue()


def handle_errors(app: FastAPI, not_found: Callable[[], Response]) -> None:
    @app.exception_handler(404)
    @app.exception_handler(UnknownReaderError)
    def unknown(request: Request, error: Exception) -> Response:
        return not_found()

    @app.exception_handler(OutOfStepError)
    def behind(request: Request, error: Exception) -> Response:
        return Response(status_code=409)

    @app.exception_handler(sqlite3.OperationalError)
    def unsaved(request: Request, error: Exception) -> Response:
        return Response(f"The study cannot be saved to: {error}", 503, media_type="text/plain")


def application(folder: Path) -> FastAPI:
    app, design = FastAPI(openapi_url=None), load_design(folder)
    script = Path(__file__).with_name("reader.js").read_bytes()

    @contextmanager
    def sitting(token: str) -> Iterator[Sitting]:
        with transaction(folder) as db:
            yield Sitting(db, design, token)

    def render(status: int = 200, **values: object) -> HTMLResponse:
        template = environment(__package__).get_template("reader.html")
        page = template.render(
            scale=SCALE, minutes=design.break_minutes, consent=design.consent, **values
        )
        return HTMLResponse(page, status, HEADERS)

    handle_errors(app, lambda: render(404, kind="unknown"))

    @app.get("/r/reader.js")
    def code() -> Response:
        return Response(script, media_type="text/javascript")

    @app.get("/r/{token}")
    def page(token: str) -> Response:
        with sitting(token) as reader:
            return render(token=token, **reader.page())

    @app.get("/r/{token}/image/{position}")
    def image(token: str, position: int) -> Response:
        with sitting(token) as reader:
            file, inverted = reader.image(position)
        pixels = read_picture(folder / file)
        return Response(enlarged(~pixels if inverted else pixels), 200, HEADERS, "image/png")

    @app.post("/r/{token}/answer", status_code=204)
    def answer(token: str, given: _Answer) -> None:
        with sitting(token) as reader:
            reader.answer(given.position, given.criterion, given.score)

    @app.post("/r/{token}/next", status_code=204)
    def advance(token: str, given: Step) -> None:
        with sitting(token) as reader:
            reader.advance(given.position)

    return app
