"""The child process that compresses instances for daic_orthanc.py, until its input ends."""

import io
import json
import os
import sys
from typing import IO

from daic.cli import terminal
from daic.errors import DaicError
from daic.pipeline.path import process
from daic.policy.schema import Policy
from daic.runtime.wording import printable


def serve(policy_name: str, requests: IO[bytes], answers: IO[bytes]) -> None:
    policy = None
    while line := requests.readline():
        instance, target, result = io.BytesIO(requests.read(int(line))), io.BytesIO(), b""
        try:
            policy = policy or Policy.load(policy_name)
        except DaicError as error:
            message, needs_attention = str(error), True
        else:
            decision = process(instance, target, policy)
            message = f"{decision.source_uid}: {decision.action}: {decision.explanation}"
            needs_attention = decision.needs_attention
            if decision.action in ("lossy", "lossless"):
                result = target.getvalue()
        answer = {"size": len(result), "message": printable(message)}
        answers.write(json.dumps(answer | {"needs_attention": needs_attention}).encode() + b"\n")
        answers.write(result)
        answers.flush()


if __name__ == "__main__":
    terminal.prepare()
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # What a codec prints must not reach the pipe.
        serve(sys.argv[1], sys.stdin.buffer, pipe)
