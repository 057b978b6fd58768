"""A DICOMweb server with the habits of servers that cannot be run here."""

import json
import re
from urllib.parse import parse_qsl, urlsplit

from tests.support.images import read, to_bytes

_JSON = "application/dicom+json"


def _row(**values):
    return {tag[1:]: {"Value": [value]} for tag, value in values.items() if value}


class MockDicomWeb:
    """Give it to `web_server`. `before(method, path, headers)` may answer in its place."""

    def __init__(self, datasets=(), *, includefield="needed", deepest=1, between=b"\r\n"):
        self.held = {each.SOPInstanceUID: to_bytes(each) for each in datasets}
        self.includefield, self.deepest, self.between = includefield, deepest, between
        self.before, self.requests = lambda method, path, headers: None, []

    def __call__(self, method, path, headers, body):
        self.requests.append((method, path))
        if answer := self.before(method, path, headers):
            return answer
        if method == "POST":
            return self._store(body)
        url = urlsplit(path)
        keys, parts = dict(parse_qsl(url.query)), url.path.strip("/").split("/")
        wanted = parts[1::2] or [keys.get("StudyInstanceUID")]
        found = [
            each
            for each in map(read, self.held.values())
            for uids in [(each.StudyInstanceUID, each.SeriesInstanceUID, each.SOPInstanceUID)]
            if all(one in (None, other) for one, other in zip(wanted, uids, strict=False))
        ]
        if len(parts) % 2:
            return self._search(parts[-1], found, keys)
        if not found or len(wanted) < self.deepest:
            return 404, "text/plain", b""
        start = b"--mark\r\nContent-Type: application/dicom\r\n\r\n"
        body = b"".join(start + self.held[each.SOPInstanceUID] + self.between for each in found)
        return 200, "multipart/related; type=application/dicom; boundary=mark", body + b"--mark--"

    @property
    def downloads(self):
        return sum(method == "GET" and "?" not in path for method, path in self.requests)

    def _search(self, level, found, keys):
        if "StudyTime" in keys or ("includefield" in keys and self.includefield == "refused"):
            return 400, "text/plain", b"unsupported"
        rows = {}
        for each in found:
            if level == "studies":
                count = sum(e.StudyInstanceUID == each.StudyInstanceUID for e in found)
                count *= "00201208" in keys.get("includefield", "")
                row = _row(
                    _0020000D=each.StudyInstanceUID, _00080020=each.StudyDate, _00201208=count
                )
            else:
                own = each.SOPInstanceUID * (level == "instances")
                row = _row(_0020000E=each.SeriesInstanceUID, _00080060=each.Modality, _00080018=own)
            rows[json.dumps(row)] = row
        page = list(rows.values())[int(keys["offset"]) :][: int(keys["limit"])]
        return (200, _JSON, json.dumps(page).encode()) if page else (204, _JSON, b"")

    def _store(self, body):
        data = re.search(rb"\r\n\r\n(.*)\r\n--\w+--", body, re.DOTALL)[1]
        if (name := read(data).SOPInstanceUID) in self.held:
            return 409, _JSON, json.dumps(_row(_00081198=_row(_00081197=45070))).encode()
        self.held[name] = data
        return 200, _JSON, json.dumps(_row(_00081199=_row(_00081155=name))).encode()
