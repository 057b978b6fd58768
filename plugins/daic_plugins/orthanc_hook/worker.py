"""The child process that compresses instances for daic_orthanc.py, until its input ends."""

import io
import json
import os
import sys
from typing import IO

from daic.cli import terminal
from daic.errors import DaicError
from daic.pipeline.members import survey
from daic.pipeline.path import Circumstances, process
from daic.pipeline.series import SeriesPlan, Standing, plan_next
from daic.policy.schema import Policy
from daic.reasons import ReasonCode
from daic.runtime.wording import printable


def _plan(instance: IO[bytes], requests: IO[bytes], answers: IO[bytes]) -> SeriesPlan:
    """Names the series to the script, which answers with what Orthanc holds of it."""
    member = survey(instance)
    question = {"study": member.study, "series": member.series, "uid": member.uid}
    answers.write(json.dumps(question | {"is_image": member.is_image}).encode() + b"\n")
    answers.flush()
    lossy = json.loads(requests.readline())["lossy"]
    return plan_next(None if lossy is None else Standing(lossy)) if member.key else SeriesPlan()


def serve(policy_name: str, requests: IO[bytes], answers: IO[bytes]) -> None:
    policy = None
    while line := requests.readline():
        size, *by_series = line.split()
        instance, target, result = io.BytesIO(requests.read(int(size))), io.BytesIO(), b""
        # A script that knows nothing of series cannot tell an upload from an edit either.
        plan = SeriesPlan("lossless", ReasonCode.OLD_ORTHANC_SCRIPT)
        plan, lossy = _plan(instance, requests, answers) if by_series else plan, False
        try:
            policy = policy or Policy.load(policy_name)
        except DaicError as error:
            message, needs_attention = str(error), True
        else:
            decision = process(instance, target, policy, Circumstances(series=plan))
            message = f"{decision.source_uid}: {decision.action}: {decision.explanation}"
            needs_attention, lossy = decision.needs_attention, decision.action == "lossy"
            if decision.action in ("lossy", "lossless"):
                result = target.getvalue()
        answer = {"size": len(result), "message": printable(message), "lossy": lossy}
        answers.write(json.dumps(answer | {"needs_attention": needs_attention}).encode() + b"\n")
        answers.write(result)
        answers.flush()


if __name__ == "__main__":
    terminal.prepare()
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # What a codec prints must not reach the pipe.
        serve(sys.argv[1], sys.stdin.buffer, pipe)
