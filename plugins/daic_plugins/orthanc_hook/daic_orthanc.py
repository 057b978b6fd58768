"""The script that Orthanc's Python plugin loads.

It needs only the standard library. daic runs in a child process, so Orthanc's Python need not be
daic's, and a codec that crashes or hangs cannot take Orthanc down.
"""

import json
import os
import queue
import subprocess
import threading
from typing import Any

import orthanc

_SETTINGS = json.loads(orthanc.GetConfiguration()).get("Daic", {})
_COMMAND = [
    _SETTINGS.get("Python", "python3"),
    *("-P", "-m", "daic_plugins.orthanc_hook.worker"),
    _SETTINGS.get("Policy", "default"),
]
_TIMEOUT = float(_SETTINGS.get("Timeout", 120))
_idle: "queue.SimpleQueue[subprocess.Popen[bytes]]" = queue.SimpleQueue()
_slots = threading.Semaphore(os.cpu_count() or 1)


def _exchange(child: "subprocess.Popen[bytes]", instance: bytes) -> tuple[dict[str, Any], bytes]:
    """Sends a line with the size and then the file. The answer is a line of JSON and the result."""
    assert child.stdin and child.stdout
    child.stdin.write(b"%d\n" % len(instance) + instance)
    child.stdin.flush()
    answer = json.loads(child.stdout.readline())
    result = child.stdout.read(answer["size"])
    if len(result) != answer["size"]:
        raise EOFError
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


def _on_received(instance: bytes, origin: int) -> tuple[int, bytes | None]:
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


orthanc.RegisterReceivedInstanceCallback(_on_received)
