"""Studies in an Orthanc, and what other people and machines do to them."""

import threading
import time
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pydicom

from tests.support import peers
from tests.support.images import head, image, referrer, slices, to_bytes
from tests.support.tools import wait_for

OPEN = {"DicomAlwaysAllowFind": True, "DicomAlwaysAllowGet": True, "DicomWeb": {"Enable": True}}


def orthanc(folder, **settings):
    return peers.orthanc(folder, **{"StableAge": 1} | settings)


def study(n, count=3, **more):
    """A series that can become lossy, one that a key image holds, and a picture."""
    own = {"StudyInstanceUID": f"1.5.{n}", **more}
    free, held = (slices(count, SeriesInstanceUID=f"1.5.{n}.{k}", **own) for k in (1, 2))
    key = referrer(held[0])
    key.update({"SeriesInstanceUID": f"1.5.{n}.3", **own})
    return [*free, *held, key, image(head(n), SeriesInstanceUID=f"1.5.{n}.4", **own)]


def load(web, datasets):
    return [web.post("/instances", content=to_bytes(each)).json() for each in datasets]


def rest(web):
    return f"orthanc+{web.base_url}"


def in_folder(folder):
    return {each.SOPInstanceUID: each for each in map(pydicom.dcmread, folder.rglob("*.dcm"))}


def positions(held):
    return Counter((e.SeriesInstanceUID, e.InstanceNumber) for e in held.values())


def by_uid(datasets):
    return {each.SOPInstanceUID: each for each in datasets}


def steady(web):
    time.sleep(0.2)
    wait_for(lambda: all(each["IsStable"] for each in web.get("/studies?expand").json()))


def study_id(web, uid):
    (found,) = web.post("/tools/lookup", content=uid).json()
    return found["ID"]


def correct(web, uid, patient="P-RIGHT", name="Right^Name"):
    """Gives the patient of a study another ID, with all UIDs kept, as a clerk does."""
    before = web.get(f"/studies/{study_id(web, uid)}").json()["ParentPatient"]
    keep = [f"{level}InstanceUID" for level in ("Study", "Series", "SOP")]
    change = {"Replace": {"PatientID": patient, "PatientName": name}, "Keep": keep, "Force": True}
    web.post(f"/patients/{before}/modify", json=change).raise_for_status()
    web.delete(f"/patients/{before}")
    steady(web)


def erase(web, uid):
    web.delete(f"/studies/{study_id(web, uid)}").raise_for_status()


def key_image(target, **attributes):
    key = referrer(target)
    key.update({"SeriesInstanceUID": pydicom.uid.generate_uid(), "PatientID": target.PatientID})
    key.update(attributes)
    return key


def lossy_count(held):
    return sum(each.get("LossyImageCompression") == "01" for each in held.values())


@contextmanager
def web_server(answer):
    """Yields its URL. `answer(method, path, headers, body)` gives the status, type and body,
    and may add headers."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

        def respond(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, kind, content, *more = answer(self.command, self.path, self.headers, body)
            self.send_response(status)
            for header in dict(*more).items():
                self.send_header(*header)
            self.send_header("Content-Type", kind)
            if self.command != "HEAD" and "Content-Length" not in dict(*more):
                self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        do_HEAD = do_GET = do_POST = do_PUT = do_DELETE = respond

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


class Proxy:
    """In front of an Orthanc. `fault(method, path, body)` may give a status to answer with."""

    def __init__(self, web):
        self._web, self.fault = web, lambda method, path, body: None

    def __call__(self, method, path, headers, body):
        if status := self.fault(method, path, body):
            return status, "text/plain", b""
        passed = {key: headers[key] for key in ("Content-Type", "Accept") if key in headers}
        got = self._web.request(method, path, content=body, headers=passed)
        return got.status_code, got.headers.get("Content-Type", ""), got.content

    def fail_from(self, method, count, status=502):
        """From that change on, every request fails."""
        seen = Counter()

        def fault(verb, path, body):
            seen[verb] += path.startswith("/instances") and "00000000" not in path
            return status if seen[method] >= count else None

        self.fault = fault

    def mend(self):
        self.fault = lambda method, path, body: None
