"""The node's read-only web side: a health check, Prometheus metrics and a status page."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fastapi import FastAPI
from fastapi.responses import HTMLResponse, JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric

from daic.reports.page import environment
from daic_service.node.monitor.status import Status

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
_BY_DESTINATION = {
    "queued_objects": ("queued", "Not yet delivered"),
    "held_objects": ("held", "Out of the queue until a person acts"),
    "uncommitted_objects": ("uncommitted", "Delivered, and not yet committed to"),
    "oldest_seconds": ("oldest_seconds", "Age of the oldest that is queued or uncommitted"),
}


@dataclass(frozen=True)
class _Metrics:
    status: Status
    healthy: bool

    def collect(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("daic_healthy", "1 if /health passes", self.healthy)
        for name, (field, meaning) in _GAUGES.items():
            yield GaugeMetricFamily(f"daic_{name}", meaning, getattr(self.status, field))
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


def application(
    read: Callable[[str], Status],
    troubles: Callable[[], list[str]],
    bad_reload: Callable[[], str | None],
) -> FastAPI:
    """Troubles fail the health check: they keep the node from taking objects."""
    app = FastAPI(openapi_url=None)

    def status(uid: str = "") -> Status:
        found = read(uid)
        more = [*troubles(), *filter(None, [bad_reload()])]
        return replace(found, attention=more + found.attention)

    @app.api_route("/health", methods=["GET", "HEAD"])
    def health() -> JSONResponse:
        found = troubles()
        body = {"status": "failing" if found else "ok", "troubles": found}
        return JSONResponse(body, 503 if found else 200)

    @app.get("/metrics")
    def metrics() -> Response:
        text = generate_latest(_Metrics(status(), not troubles()))
        return Response(text, media_type=CONTENT_TYPE_LATEST)

    @app.get("/")
    def page(uid: str = "") -> HTMLResponse:
        template = environment(__package__).get_template("status.html")
        return HTMLResponse(template.render(status=status(uid.strip()), uid=uid.strip()))

    return app
