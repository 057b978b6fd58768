"""Puts an object in one transfer syntax, whatever its size. UIDs, values and lossy flags stay."""

import os
import shutil
from contextlib import ExitStack
from typing import IO

import numpy as np
from pydicom import uid

from daic import registry
from daic.backends import Frame
from daic.dicom.expansion import expand
from daic.dicom.frames import NATIVE, Image, check_labelled
from daic.dicom.reading import NotDicomError, Source, open_source, parsing, spool
from daic.dicom.syntaxes import is_lossy_syntax
from daic.dicom.values import text
from daic.dicom.writing import Fragments
from daic.errors import ImageError
from daic.pipeline.decision import Decision, Record
from daic.pipeline.lossless import check_colour_may_move, recode_lossless
from daic.pipeline.path import Circumstances, contained
from daic.reasons import ReasonCode

_PLAIN = uid.ExplicitVRLittleEndian


def transcode(
    file: IO[bytes], target: IO[bytes], codec: str | None, known: Circumstances
) -> Decision:
    """With no `codec` it decompresses. After `skipped` or `failed`, throw `target` away."""
    with ExitStack() as stack:
        return _Transcoder(file, known, stack).run(target, codec)


class _Transcoder:
    def __init__(self, file: IO[bytes], known: Circumstances, stack: ExitStack) -> None:
        self._file, self._known, self._stack = file, known, stack
        self._record: Record = {"bytes_in": file.seek(0, os.SEEK_END)}

    def run(self, target: IO[bytes], codec: str | None) -> Decision:
        try:
            with contained():
                source = self._read()
                if codec:
                    return self._force(source, target, codec)
                return self._decompress(source, target)
        except NotDicomError as error:
            return Decision.of("skipped", error.code, **self._record)
        except ImageError as error:
            self._record["needs_attention"] = True
            if codec:
                return self._copy(target, ReasonCode.SYNTAX_NOT_POSSIBLE, str(error))
            self._record["result_uid"] = None
            return Decision(
                "failed", error.reason, error.detail, reason_code=error.code, **self._record
            )

    def _read(self) -> Source:
        source = self._stack.enter_context(open_source(self._file, self._known.scratch))
        is_directory = (
            text(source.meta, "MediaStorageSOPClassUID") == uid.MediaStorageDirectoryStorage
        )
        if is_directory or "DirectoryRecordSequence" in source.header:
            raise NotDicomError(ReasonCode.DICOMDIR_LEFT_OUT)
        with parsing():
            instance = text(source.header, "SOPInstanceUID") or None
            self._record |= {
                "study_uid": text(source.header, "StudyInstanceUID") or None,
                "series_uid": text(source.header, "SeriesInstanceUID") or None,
                "source_uid": instance,
                "result_uid": instance,
                "transfer_syntax": str(source.syntax),
            }
        if self._known.at_most and self._known.at_most[0] == "unchanged":
            raise ImageError(self._known.at_most[1])
        check_labelled(source)
        _check_complete(source)
        return source

    def _decompress(self, source: Source, target: IO[bytes]) -> Decision:
        if self._is_plain(source):
            return self._copy(target, ReasonCode.ALREADY_IN_SYNTAX)
        plain = self._expanded(source)
        size = plain.seek(0, os.SEEK_END)
        plain.seek(0)
        shutil.copyfileobj(plain, target)
        self._record |= {"bytes_out": size, "transfer_syntax": _PLAIN}
        return Decision.of("lossless", ReasonCode.DECOMPRESSED, **self._record)

    def _force(self, source: Source, target: IO[bytes], codec: str) -> Decision:
        if not source.pixel_data and "BitsAllocated" not in source.header:
            return self._copy(target, ReasonCode.NOT_IMAGE)
        wanted = registry.lossless_codec(codec).transfer_syntax(Frame(np.zeros((1, 1), "u2"), 16))
        plain = source
        if source.syntax not in NATIVE:  # Even where nothing will change, so that damage is seen.
            plain = self._stack.enter_context(open_source(self._expanded(source)))
        if source.syntax == wanted:
            return self._copy(target, ReasonCode.ALREADY_IN_SYNTAX)
        if source.syntax == uid.RLELossless:
            check_colour_may_move(Image(source))
        fragments = self._stack.enter_context(Fragments(self._known.scratch))
        result = recode_lossless(Image(plain), codec, fragments)
        if result.file.syntax != wanted:
            detail = f"{result.record['codec']} can hold it"
            raise ImageError(ReasonCode.UNSUPPORTED_PIXEL_FORMAT, detail)
        result.file.write(target)
        self._record |= result.record | {
            "bytes_out": result.file.size,
            "pixel_bytes": result.file.pixel_bytes,
            "transfer_syntax": result.file.syntax,
        }
        return Decision.of("lossless", ReasonCode.SYNTAX_FORCED, **self._record)

    def _expanded(self, source: Source) -> IO[bytes]:
        plain = self._stack.enter_context(spool(self._known.scratch))
        # The syntax may be the only sign of loss, and it is about to go.
        lossy = source.pixel_data is not None and is_lossy_syntax(source.syntax)
        expand(self._file, plain, _PLAIN, self._known.scratch, lossy=lossy)
        return plain

    def _is_plain(self, source: Source) -> bool:
        """A file that only claims the syntax, or lacks its preamble, is written again."""
        self._file.seek(128)
        named = self._file.read(4) == b"DICM" and text(source.meta, "TransferSyntaxUID") == _PLAIN
        return named and not source.header.original_encoding[0]

    def _copy(self, target: IO[bytes], code: ReasonCode, detail: str = "") -> Decision:
        self._file.seek(0)
        shutil.copyfileobj(self._file, target)
        size = self._record["bytes_in"]
        return Decision.of("unchanged", code, detail, bytes_out=size, **self._record)


def _check_complete(source: Source) -> None:
    """Uncompressed pixels are copied and never decoded, so nothing else would miss them."""
    if source.pixel_data and source.pixel_data.encapsulated:
        return
    try:
        with parsing():
            Image(source)
    except ImageError as error:
        if error.code == ReasonCode.TRUNCATED:
            raise
