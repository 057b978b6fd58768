"""The script that Orthanc's Python plugin loads.

It needs only the standard library. daic runs in a child process, so Orthanc's Python need not be
daic's, and a codec that crashes or hangs cannot take Orthanc down.
"""

import json
import os
import queue
import re
import subprocess
import threading
import time
from collections import OrderedDict
from contextlib import ExitStack
from functools import lru_cache
from typing import Any

import orthanc

_CONFIGURATION = json.loads(orthanc.GetConfiguration())
_SETTINGS = _CONFIGURATION.get("Daic", {})
_COMMAND = [
    _SETTINGS.get("Python", "python3"),
    *("-P", "-m", "daic_plugins.orthanc_hook.worker"),
    _SETTINGS.get("Policy", "default"),
]
_TIMEOUT = float(_SETTINGS.get("Timeout", 120))
_idle: "queue.SimpleQueue[subprocess.Popen[bytes]]" = queue.SimpleQueue()
_slots = threading.Semaphore(os.cpu_count() or 1)

_UPLOAD = re.compile(r"/instances/?|/.+/studies(/[0-9.]+)?/?")
#: The threads that are serving an upload, by REST or STOW-RS.
_uploading: set[int] = set()
#: The kind of series whose first image Orthanc may not have stored yet, and when it was decided.
_decided: "OrderedDict[str, tuple[bool, float]]" = OrderedDict()
_DECIDED_SECONDS, _DECIDED_KEPT = 60, 1000
_deciding = [threading.Lock() for _ in range(64)]


def _get(path: str) -> Any:
    return json.loads(orthanc.RestApiGet(path))


def _stored(question: dict[str, Any]) -> list[str]:
    """Orthanc's IDs for the instances that it has of this series."""
    if not question["series"]:
        return []
    found = json.loads(orthanc.RestApiPost("/tools/lookup", question["series"].encode()))
    series = (_get(each["Path"]) for each in found if each["Type"] == "Series")
    return [instance for each in series for instance in each["Instances"]]


def _replaces(instance: str) -> str | None:
    """The UID of the image that it stands for, if it is one of daic's renamed results."""
    tags = _get(f"/instances/{instance}/tags?simplify")
    makers = [each.get("Manufacturer") for each in tags.get("ContributingEquipmentSequence") or ()]
    sources = tags.get("SourceImageSequence") or [{}]
    return str(sources[-1].get("ReferencedSOPInstanceUID", "")) if "daic" in makers else None


#: What each stored instance replaces. An ID stands for one UID, so that never changes.
_replaced = lru_cache(20_000)(_replaces)


def _exchange(child: "subprocess.Popen[bytes]", instance: bytes) -> tuple[dict[str, Any], bytes]:
    """Sends the size and the file, learns its series, and says what kind of series that is.

    The answer is a line of JSON and the result.
    """
    assert child.stdin and child.stdout
    child.stdin.write(b"%d by-series\n" % len(instance) + instance)
    child.stdin.flush()
    question = json.loads(child.stdout.readline())
    series = question["series"]
    with ExitStack() as deciding:
        deciding.enter_context(_deciding[hash(series) % len(_deciding)])
        stored = _stored(question) if question["is_image"] else []
        lossy, at = _decided.get(series, (None, 0.0))
        if stored:
            lossy = _replaces(stored[0]) is not None
        elif time.monotonic() - at > _DECIDED_SECONDS:
            lossy = None
        if lossy is not None:
            deciding.close()  # Only the first image makes the others wait.
        child.stdin.write(json.dumps({"lossy": lossy}).encode() + b"\n")
        child.stdin.flush()
        answer = json.loads(child.stdout.readline())
        if lossy is None and question["is_image"]:
            _decided[series] = answer["lossy"], time.monotonic()
            while len(_decided) > _DECIDED_KEPT:
                _decided.popitem(last=False)
    result = child.stdout.read(answer["size"])
    if len(result) != answer["size"]:
        raise EOFError
    if lossy and not _CONFIGURATION.get("OverwriteInstances"):
        # Orthanc ignores an instance that it has. Under another policy it would not know this one.
        for twin in (each for each in stored if _replaced(each) == question["uid"]):
            return answer, orthanc.RestApiGet(f"/instances/{twin}/file")
    return answer, result


def _ask(instance: bytes) -> tuple[dict[str, Any], bytes]:
    try:
        child = _idle.get_nowait()
    except queue.Empty:
        child = subprocess.Popen(_COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    watchdog = threading.Timer(_TIMEOUT * (1 + len(instance) / (4 << 20)), child.kill)
    watchdog.start()
    try:
        reply = _exchange(child, instance)
    except BaseException:
        child.kill()
        child.communicate()
        raise
    finally:
        watchdog.cancel()
    _idle.put(child)
    return reply


def _on_request(uri: str, **request: Any) -> bool:
    uploads = request.get("method") == orthanc.HttpMethod.POST and _UPLOAD.fullmatch(uri)
    (_uploading.add if uploads else _uploading.discard)(threading.get_ident())
    return True


def _on_received(instance: bytes, origin: int) -> tuple[int, bytes | None]:
    # What Orthanc makes itself, as by /modify, has the origin of an upload, and may replace the
    # only exact copy.
    if origin != orthanc.InstanceOrigin.DICOM_PROTOCOL and threading.get_ident() not in _uploading:
        return orthanc.ReceivedInstanceAction.KEEP_AS_IS, None
    try:
        with _slots:
            answer, result = _ask(instance)
        if result:
            orthanc.LogInfo(f"daic: {answer['message']}")
            return orthanc.ReceivedInstanceAction.MODIFY, result
        log = orthanc.LogError if answer["needs_attention"] else orthanc.LogInfo
        log(f"daic: kept as it came: {answer['message']}")
    except Exception as error:  # noqa: BLE001 - whatever went wrong, the original is stored
        orthanc.LogError(
            f"daic: kept as it came: its worker failed ({type(error).__name__}); "
            f"check that Daic.Python, now {_COMMAND[0]}, has daic installed"
        )
    return orthanc.ReceivedInstanceAction.KEEP_AS_IS, None


orthanc.RegisterIncomingHttpRequestFilter(_on_request)
orthanc.RegisterReceivedInstanceCallback(_on_received)
