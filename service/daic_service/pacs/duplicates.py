"""Tells a refusal of an instance from a refusal of a second copy of it."""

from contextlib import suppress

from daic.pipeline.members import survey
from daic_service.files.envelope import Decoder, Envelope
from daic_service.net.errors import RequestError
from daic_service.pacs.interface import Instance, Pacs


def holds_already(pacs: Pacs, decoder: Decoder, envelope: Envelope) -> bool:
    """True only if it gives back the same content.

    An instance is sent twice when the first answer was lost. Servers refuse the second with any
    status: Azure with 45070, and tiny-pacs with A700 or 0110.
    """
    with envelope.file.open("rb") as file:
        member = survey(file)
    if not (member.study and member.series and member.uid):
        return False
    with suppress(RequestError), decoder.folder() as folder:
        copy = pacs.download(Instance(member.study, member.series, member.uid), folder)
        return bool(copy and decoder.is_copy(copy, envelope.file))
    return False
