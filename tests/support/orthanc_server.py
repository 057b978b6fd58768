"""A real Orthanc, with the methods by which people use a `MemoryServer`."""

#: The first number that Orthanc leaves to its users. It stands in for labels, which 1.10 lacks.
_LABEL = "1024"


class OrthancServer:
    def __init__(self, web):
        self._web = web
        self.address = f"orthanc+{web.base_url}"

    def files(self):
        keys = self._ask("GET", "/instances").json()
        return {key: self._ask("GET", f"/instances/{key}/file").content for key in keys}

    def put(self, data):
        return self._ask("POST", "/instances", content=data).json()["Status"] == "Success"

    def remove(self, key):
        self._ask("DELETE", f"/instances/{key}")

    def label(self, key, label):
        self._ask("PUT", f"/instances/{key}/metadata/{_LABEL}", content=label)

    def labels(self, key):
        found = self._ask("GET", f"/instances/{key}/metadata?expand").json()
        return {found[_LABEL]} if _LABEL in found else set()

    def clear(self):
        for patient in self._ask("GET", "/patients").json():
            self._ask("DELETE", f"/patients/{patient}")

    def _ask(self, method, path, **options):
        return self._web.request(method, path, **options).raise_for_status()
