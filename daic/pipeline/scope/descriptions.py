"""The words in a header's descriptions, in a form that patterns can search."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from pydicom import Dataset

from daic.dicom.values import text

_UNACCENTED = str.maketrans({"ø": "o", "ł": "l", "æ": "ae", "ı": "i", "đ": "d", "ß": "ss"})
_CAMEL = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
#: "C2" stays one word, since it is a vertebra and "+C 2 mm" is not.
_DIGITS = re.compile(r"(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?<!(?<![^\W\d_])[CcLl])(?=\d)")
#: A description holds 64 characters. Far more than that is not worth a pattern's time.
_LONGEST = 1024


class Descriptions(NamedTuple):
    """Each as `words` gives it. They can hold names, so they go into no message."""

    study: str
    series: str
    protocol: str


def descriptions(header: Dataset) -> Descriptions:
    keywords = ("StudyDescription", "SeriesDescription", "ProtocolName")
    return Descriptions(*(words(text(header, keyword)[:_LONGEST]) for keyword in keywords))


@lru_cache(maxsize=256)
def words(description: str) -> str:
    """In lower case without accents: as typed and, after a bar, with camel case taken apart."""
    spaced = _DIGITS.sub(" ", re.sub(r"[&+]", " and ", _plain(description)))
    forms = dict.fromkeys(
        re.sub(r"[\W_]+", " ", form.lower()).strip() for form in (spaced, _CAMEL.sub(" ", spaced))
    )
    # How the patient lay, and which way the table ran.
    return re.sub(r"\b(head|feet|foot) ?first\b", "", " | ".join(forms)).translate(_UNACCENTED)


class Vocabulary:
    """Patterns parted by spaces, in which `_` is a space or none.

    `whole` ones match a word, `starts` its beginning, and `within` anywhere, as compounds need.
    """

    def __init__(self, whole: str = "", starts: str = "", within: str = "") -> None:
        forms = ((whole, r"\b(?:{})\b"), (starts, r"\b(?:{})"), (within, "{}"))
        pattern = "|".join(form.format("|".join(each.split())) for each, form in forms if each)
        self._pattern = _plain(pattern).replace("_", " ?")

    def found(self, *described: str) -> bool:
        return any(_found(self._pattern, each) for each in described if each)


@lru_cache(maxsize=1024)  # The slices of a series all ask the same.
def _found(pattern: str, described: str) -> bool:
    return re.search(pattern, described) is not None


def _plain(letters: str) -> str:
    apart = unicodedata.normalize("NFKD", letters)
    return "".join(c for c in apart if not unicodedata.combining(c))
