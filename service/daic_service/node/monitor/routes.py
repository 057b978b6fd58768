"""The node's read-only web side: a health check, Prometheus metrics and a status page."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Annotated

from fastapi import FastAPI, Form
from fastapi.responses import HTMLResponse, JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from daic.reports.page import environment
from daic_service.node.folders import Archive
from daic_service.node.ledger import Ledger
from daic_service.node.monitor.condition import Condition
from daic_service.node.monitor.status import Status, read_health, read_status
from daic_service.node.receive.identity import accession_digest

_GAUGES = {
    "received_bytes": ("bytes_in", "Archived objects, as they were received"),
    "archived_bytes": ("bytes_out", "Archived objects, as they are stored"),
    "retained_original_bytes": ("original_bytes", "Originals that are still kept"),
    "shadow_saving_bytes": ("shadow_saving", "What shadow mode has left unsaved"),
    "disk_free_bytes": ("free_bytes", "Free space on the archive's disk"),
    "waiting_objects": ("waiting", "Acknowledged, and not yet archived"),
    "forward_queued_objects": ("queued", "Archived, and not yet delivered"),
    "forward_stuck_objects": ("stuck", "Queued, and failed at least once"),
    "forward_oldest_seconds": ("oldest_queued_seconds", "Age of the oldest in the queue"),
    "flagged_objects": ("flagged", "Objects that need a person's attention"),
    "forward_held_objects": ("held", "Out of the queue until a person retries or cancels them"),
}
#: These have no sample while they are not known.
_ESTIMATES = {
    "disk_days_until_full": ("days_until_full", "At the rate of the last week"),
    "check_age_seconds": ("check_age_seconds", "Since the last complete check of the content"),
}
_BY_DESTINATION = {
    "queued_objects": ("queued", "Not yet delivered"),
    "held_objects": ("held", "Out of the queue until a person acts"),
    "uncommitted_objects": ("uncommitted", "Delivered, and not yet committed to"),
    "oldest_seconds": ("oldest_seconds", "Age of the oldest that is queued or uncommitted"),
}


@dataclass(frozen=True)
class _Metrics:
    status: Status

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("daic_healthy", "1 if /health passes", not self.status.troubles)
        for name, (field, meaning) in _GAUGES.items():
            yield GaugeMetricFamily(f"daic_{name}", meaning, getattr(self.status, field))
        for name, (field, meaning) in _ESTIMATES.items():
            yield GaugeMetricFamily(f"daic_{name}", meaning, getattr(self.status, field))
        refused = GaugeMetricFamily("daic_refusals", "As the page lists them", labels=["what"])
        for what in ("association", "object"):
            own = (each["count"] for each in self.status.refusals if each["what"] == what)
            refused.add_metric([what], sum(own))
        yield refused
        needed = bool(self.status.attention)
        yield GaugeMetricFamily("daic_needs_attention", "1 if the page is red", needed)
        for name, (field, meaning) in _BY_DESTINATION.items():
            gauge = GaugeMetricFamily(f"daic_destination_{name}", meaning, labels=["destination"])
            for each in self.status.destinations:
                gauge.add_metric([each.name], getattr(each, field))
            yield gauge
        counts = Counter({"lossy": 0, "lossless": 0, "unchanged": 0})
        for row in self.status.reasons:
            counts[row.action] += row.objects
        objects = GaugeMetricFamily("daic_archived_objects", "By action", labels=["action"])
        for action, count in counts.items():
            objects.add_metric([action], count)
        yield objects


def application(archive: Archive, ledger: Ledger, condition: Callable[[], Condition]) -> FastAPI:
    app = FastAPI(openapi_url=None)

    def render(uid: str = "", accession: str | None = None) -> HTMLResponse:
        status = read_status(archive, ledger, uid, accession=accession, condition=condition())
        # What was typed is never shown, since it may be an accession number in the wrong field.
        template = environment(__package__).get_template("status.html")
        text = template.render(status=status, searched=bool(uid or accession))
        return HTMLResponse(text, headers={"Cache-Control": "no-store"})

    @app.api_route("/health", methods=["GET", "HEAD"])
    def health() -> JSONResponse:
        found = read_health(archive, ledger, condition())
        body = {"status": "failing" if found.troubles else "ok"} | asdict(found)
        return JSONResponse(body, 503 if found.troubles else 200)

    @app.get("/metrics")
    def metrics() -> Response:
        text = generate_latest(_Metrics(read_status(archive, ledger, condition=condition())))
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    @app.get("/")
    def page(uid: str = "") -> HTMLResponse:
        return render(uid.strip())

    @app.post("/search")
    def search(find: Annotated[str, Form()] = "") -> HTMLResponse:
        """A form's body is in no address bar, browser history or proxy's log."""
        return render(find.strip(), accession_digest(find) if find.strip() else None)

    return app
