"""Names an MR image's sequence, since a model of one says nothing of another."""

import re

from pydicom import Dataset

from daic.dicom.values import macros, number, text, texts
from daic.pipeline.scope import vendors

#: How it was read out, and then what weights it.
WORDS = ("ep", "se", "gr", "t1", "t2", "t2star", "pd", "flair", "stir")
_ECHOES = {"SPIN": "se", "GRADIENT": "gr"}


def sequence_of(header: Dataset) -> str | None:
    """Such as `se t2`. The weighting is read from the timings, in milliseconds, as textbooks do."""
    echo = _timing(header, "EchoTime", "MREchoSequence", "EffectiveEchoTime")
    repeat = _timing(
        header, "RepetitionTime", "MRTimingAndRelatedParametersSequence", "RepetitionTime"
    )
    inversion = _timing(header, "InversionTime", "MRModifierSequence", "InversionTimes")
    if not echo:
        return None
    found = {each.lower() for each in texts(header, "ScanningSequence")}
    found |= {_ECHOES.get(text(header, "EchoPulseSequence"), "")}
    found |= {"ep"} if text(header, "EchoPlanarPulseSequence") == "YES" else set()
    if found & {"gr", "ep"} and "se" not in found:
        weighting = "t2star" if echo >= 15 else "t1"
    elif inversion:
        weighting = "stir" if inversion < 300 else "flair" if echo >= 60 else "t1"
    else:
        weighting = "t2" if echo >= 60 else "t1" if repeat and repeat < 1000 else "pd"
    return " ".join(word for word in WORDS if word in found or word == weighting)


def sequence_names(header: Dataset) -> list[str]:
    """What the scanner calls the sequence, in lower case."""
    public = (text(header, each).lower() for each in ("SequenceName", "PulseSequenceName"))
    return [*filter(None, public), *vendors.sequence_names(header)]


def parse_sequence(name: str) -> str:
    words = set(re.findall(r"[a-z0-9]+", name.lower().replace("*", "star")))
    if not words or not words <= set(WORDS):
        raise ValueError(f"write a sequence with the words {', '.join(WORDS)}, such as 'se t2'")
    return " ".join(word for word in WORDS if word in words)


def covers(wanted: str, found: str | None) -> bool:
    """`t2` covers `se t2`. Echo-planar images are covered only if they are named."""
    ours, theirs = set(wanted.split()), set((found or "").split())
    return ours <= theirs and ("ep" in ours) == ("ep" in theirs)


def _timing(header: Dataset, keyword: str, macro: str, inside: str) -> float | None:
    return number(header, keyword) or next((number(e, inside) for e in macros(header, macro)), None)
