"""The one path for every object: read, scope, search, derive, write, record.

Lossy if it is in scope and passes. Otherwise lossless, checked by decoding. Otherwise the bytes as
they came.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import IO, Literal

from pydicom import uid

from daic import registry
from daic.dicom import reading, syntaxes
from daic.dicom.derivation import is_result
from daic.dicom.frames import Image, check_labelled
from daic.dicom.reading import NotDicomError, Source, open_source
from daic.dicom.references import is_image_class
from daic.dicom.values import items, number, text
from daic.dicom.writing import Fragments
from daic.errors import DaicError, ImageError
from daic.pipeline.decision import Action, Decision, Record
from daic.pipeline.lossless import XL, Recoded, is_coded_so, recode_lossless, repack_jpeg
from daic.pipeline.recoding import RefusedError, recode_lossy, rename_exactly
from daic.pipeline.scope import coverage
from daic.pipeline.scope.judges import ByNoise, judge_for
from daic.pipeline.series import SPLIT, Attempt, SeriesPlan
from daic.policy.matching import Facts
from daic.policy.schema import Policy
from daic.reasons import ReasonCode

_NOT_SMALLER = "compressing it again would not make it smaller"
_REPACKED = "its JPEG is repacked, and can be rebuilt byte for byte"
_NEEDS_ATTENTION = (
    ReasonCode.CODEC_FAULT,
    ReasonCode.MISLABELLED,
    ReasonCode.UNDECODABLE,
    ReasonCode.DAMAGED,
    ReasonCode.TRUNCATED,
    ReasonCode.NESTED_TOO_DEEP,
    ReasonCode.TOO_LARGE,
)


@dataclass(frozen=True)
class Circumstances:
    """What the caller knows of an object that the object cannot say itself."""

    #: True if another object refers to it by its UID.
    referenced: bool = False
    sender: str | None = None
    series: SeriesPlan = field(default_factory=SeriesPlan)
    today: date = field(default_factory=date.today)
    #: The most that may be done, and why: for another try after a worker has died.
    at_most: tuple[Literal["lossless", "unchanged"], ReasonCode] | None = None
    #: Where large objects spill. By default the system's temporary folder.
    scratch: Path | None = None


def process(
    file: IO[bytes], target: IO[bytes], policy: Policy, circumstances: Circumstances | None = None
) -> Decision:
    """Writes the result to `target`, unless the action is `skipped`. Only I/O errors escape."""
    return attempt(file, target, policy, circumstances or Circumstances()).decision


def attempt(file: IO[bytes], target: IO[bytes], policy: Policy, known: Circumstances) -> Attempt:
    """As `process`, and says what the result means for its series."""
    with ExitStack() as stack:
        return _Job(file, policy, known, stack).run(target)


def applicable(
    source: Source, policy: Policy, known: Circumstances
) -> tuple[Policy, str | None, Facts]:
    """The policy as its rules leave it for this object, the rule that matched, and the facts."""
    facts = coverage.facts(source, known.sender, policy.assume_body_part, known.today)
    return *policy.resolve(facts), facts


def check_in_scope(
    image: Image, policy: Policy, facts: Facts, *, shares_frame: bool, repeats: str | None = None
) -> ByNoise | None:
    """Its judge, as `judge_for` gives it. Raises the reason why it may not become lossy."""
    if not policy.may_lose:
        raise ImageError(ReasonCode.POLICY_LOSSLESS)
    coverage.check_may_be_lossy(image.header)
    if is_result(image.header):
        raise ImageError(ReasonCode.ALREADY_EXACT_COPY)
    if not facts.sop_class or not text(image.header, "SOPInstanceUID"):
        raise ImageError(ReasonCode.MISSING_UID)
    by_noise = judge_for(image.header, facts, policy)
    coverage.check_ordinary(
        image.header, facts, policy.allow, shares_frame=shares_frame, repeats=repeats
    )
    return by_noise


class _Job:
    def __init__(
        self, file: IO[bytes], policy: Policy, known: Circumstances, stack: ExitStack
    ) -> None:
        self._file, self._policy, self._known, self._stack = file, policy, known, stack
        self._size = file.seek(0, os.SEEK_END)
        self._record: Record = {"bytes_in": self._size, "policy": policy.id}
        self._is_image = self._is_result = False
        self._gain = 0
        self._sizes: dict[str, int] = {}
        self._why_exact: ReasonCode | None = None

    def run(self, target: IO[bytes]) -> Attempt:
        decision = self._decide(target)
        in_lossy_series = self._known.series.kind == "lossy"
        renamed = decision.action == "lossy" or (in_lossy_series and self._is_result)
        keeps_uid = self._is_image and not renamed
        if keeps_uid and in_lossy_series:
            detail = "; ".join(filter(None, (decision.detail, SPLIT)))
            decision = replace(decision, detail=detail, needs_attention=True)
        return Attempt(decision, keeps_uid, self._gain, self._sizes, self._why_exact)

    def _decide(self, target: IO[bytes]) -> Decision:
        try:
            with contained():
                source, facts = self._read()
                result, action, why = self._repack(source) or self._recode(_image(source), facts)
        except NotDicomError as error:
            return self._decision("skipped", error)
        except ImageError as error:
            self._file.seek(0)
            shutil.copyfileobj(self._file, target)
            self._record["bytes_out"] = self._size
            return self._decision("unchanged", error)
        result.file.write(target)
        self._record |= result.record | {
            "bytes_out": result.file.size,
            "pixel_bytes": result.file.pixel_bytes,
            "result_uid": result.file.uid or None,
            "transfer_syntax": result.file.syntax,
        }
        if (series := text(result.file.header, "SeriesInstanceUID")) != (
            self._record["series_uid"] or ""
        ):
            self._record["result_series_uid"] = series
        if why is None:
            by_noise = self._record["judge"] == "noise"
            code = ReasonCode.ACCEPTED_BY_NOISE if by_noise else ReasonCode.ACCEPTED_BY_MODEL
            return Decision.of("lossy", code, **self._record)
        decision = self._decision(action, why)
        if action != "lossy":
            return decision
        self._why_exact = why.code
        return decision.because(ReasonCode.EXACT_IN_LOSSY_SERIES, detail=why.reason)

    def _recode(self, image: Image, facts: Facts) -> tuple[Recoded, Action, ImageError | None]:
        """The error is why its pixels stay exact."""
        try:
            with contained():
                return self._lossy(image, facts), "lossy", None
        except ImageError as error:
            self._record |= error.record if isinstance(error, RefusedError) else {}
            if not self._follows_series(error):
                return self._lossless(image, error), "lossless", error
            exact = rename_exactly(image, self._policy, self._fragments())
            self._gain = min(-self._header_growth(image, exact), 0)
            return exact, "lossy", error

    def _follows_series(self, why_exact: ImageError) -> bool:
        """Whether an image that stays exact is renamed all the same."""
        if self._known.referenced or self._is_result or not self._record["source_uid"]:
            return False
        kind = self._known.series.kind
        if kind == "lossy":
            return why_exact.code != ReasonCode.ALREADY_LOSSY
        return kind == "trial" and isinstance(why_exact, RefusedError)

    def _decision(self, action: Action, why: ImageError) -> Decision:
        attention = why.code in _NEEDS_ATTENTION or self._known.at_most is not None
        return Decision(
            action,
            why.reason,
            why.detail,
            needs_attention=attention,
            reason_code=why.code,
            **self._record,
        )

    def _read(self) -> tuple[Source, Facts]:
        source = self._stack.enter_context(open_source(self._file, self._known.scratch))
        if text(source.meta, "MediaStorageSOPClassUID") == uid.MediaStorageDirectoryStorage:
            raise NotDicomError(ReasonCode.DICOMDIR_LEFT_OUT)
        self._record["transfer_syntax"] = str(source.syntax)
        self._is_image = is_image_class(text(source.meta, "MediaStorageSOPClassUID"))
        header = source.header
        self._is_image = self._is_image or source.pixel_data is not None
        if "DirectoryRecordSequence" in header:
            raise NotDicomError(ReasonCode.DICOMDIR_LEFT_OUT)
        with reading.parsing():
            instance = text(header, "SOPInstanceUID") or None
            self._record |= {
                "study_uid": text(header, "StudyInstanceUID") or None,
                "series_uid": text(header, "SeriesInstanceUID") or None,
                "source_uid": instance,
                "result_uid": instance,
            }
            self._is_result = is_result(header)
            facts = self._apply_rules(source)
            if items(header, "DigitalSignaturesSequence"):
                raise ImageError(ReasonCode.SIGNED)
        if self._known.at_most and self._known.at_most[0] == "unchanged":
            raise ImageError(self._known.at_most[1])
        if self._policy.action == "unchanged":
            raise ImageError(ReasonCode.POLICY_UNCHANGED)
        check_labelled(source)
        return source, facts

    def _repack(self, source: Source) -> tuple[Recoded, Action, ImageError] | None:
        is_jpeg = source.pixel_data and source.syntax == uid.JPEGBaseline8Bit
        if is_jpeg and XL in self._policy.lossless_names:
            with suppress(ImageError):
                if (result := repack_jpeg(source, self._fragments())).file.size < self._size:
                    return result, "lossless", ImageError(ReasonCode.ALREADY_LOSSY, _REPACKED)
        return None

    def _apply_rules(self, source: Source) -> Facts:
        policy, self._record["rule"], facts = applicable(source, self._policy, self._known)
        if (age := facts.age_days) is not None:
            waits = [rule.match.days_until_change(age) for rule in self._policy.rules]
            if wait := min(filter(None, waits), default=None):
                self._record["review_on"] = str(self._known.today + timedelta(min(wait, 36500)))
        self._policy = policy
        return facts

    def _lossy(self, image: Image, facts: Facts) -> Recoded:
        if self._known.at_most:
            raise ImageError(self._known.at_most[1])
        series = self._known.series
        with reading.parsing():
            by_noise = check_in_scope(
                image, self._policy, facts, shares_frame=series.shares_frame, repeats=series.repeats
            )
        if self._known.referenced:
            raise ImageError(ReasonCode.REFERENCED)
        if series.kind == "lossless":
            raise ImageError(series.reason, series.detail)
        model = self._policy.model.id
        self._record |= {"judge": "noise"} if by_noise else {"judge": "model", "model": model}
        results, refusals = [], []
        for name in self._policy.codec:
            try:
                results.append(recode_lossy(image, name, self._policy, self._fragments(), by_noise))
            except RefusedError as refusal:
                refusals.append(refusal)
        if not results:
            raise refusals[0]
        best = min(results, key=lambda result: result.file.size)
        # The input may itself be a better lossless coding than the policy's.
        if best.file.pixel_bytes > (1 - self._policy.guards.min_saving) * image.data.length:
            raise RefusedError({"stopped_by": "min_saving", "probes": best.record["probes"]})
        self._gain = self._least_gain(image, best)
        if self._gain <= 0 and series.kind == "alone":
            raise RefusedError({"stopped_by": "min_saving", "probes": best.record["probes"]})
        return best

    def _least_gain(self, image: Image, lossy: Recoded) -> int:
        """Against lossless, with the longer header counted.

        A cheap bound will do if it also pays for the header of one exact slice.
        """
        size, growth = lossy.file.pixel_bytes, self._header_growth(image, lossy)
        saving = int(size * self._policy.guards.min_saving)
        if saving <= 2 * growth:
            codec = registry.lossless_codec(self._policy.lossless_name)
            saving = min(sum(map(codec.size_floor, image.frames())), image.data.length) - size
        if saving > 2 * growth:
            return int(saving) - growth
        exact = recode_lossless(image, self._policy.lossless_name, self._fragments())
        return min(exact.file.size, self._size) - lossy.file.size

    def _header_growth(self, image: Image, result: Recoded) -> int:
        header = image.source.size - image.data.length
        return result.file.size - result.file.pixel_bytes - header

    def _lossless(self, image: Image, why: ImageError) -> Recoded:
        names, chosen = self._policy.lossless_names, self._known.series.lossless_codec
        names = (chosen,) if chosen else names
        results: dict[str, Recoded | None] = {}
        for name in names:
            # Every frame is decoded even where nothing will change, so that damage is reported.
            as_it_is = is_coded_so(image, name)
            results[name] = None if as_it_is else recode_lossless(image, name, self._fragments())
        sizes = {k: min(e.file.size, self._size) if e else self._size for k, e in results.items()}
        self._sizes = sizes if len(sizes) > 1 else {}
        if (result := results[min(sizes, key=sizes.__getitem__)]) is None:
            raise _kept(why, "it is already in the lossless codec")
        if result.file.size >= self._size:
            raise _kept(why, _NOT_SMALLER)
        return result

    def _fragments(self) -> Fragments:
        return self._stack.enter_context(Fragments(self._known.scratch))


def _image(source: Source) -> Image:
    if source.pixel_data and syntaxes.is_lossy_syntax(source.syntax):
        raise ImageError(ReasonCode.ALREADY_LOSSY)
    if source.pixel_data and _is_compressed_colour(source):
        # Writers disagree on the colour space of such streams, and there is little to gain.
        raise ImageError(ReasonCode.COLOUR_ALREADY_COMPRESSED)
    image = Image(source)
    if image.lossy_codestream():
        raise ImageError(ReasonCode.ALREADY_LOSSY)
    return image


def _is_compressed_colour(source: Source) -> bool:
    jpeg_family = source.syntax.startswith(syntaxes.JPEG_FAMILY)
    return jpeg_family and number(source.header, "SamplesPerPixel") == 3


def _kept(not_lossy: ImageError, not_lossless: str) -> ImageError:
    kept = ImageError(not_lossy.reason, "; ".join(filter(None, (not_lossy.detail, not_lossless))))
    kept.code = not_lossy.code
    return kept


@contextmanager
def contained() -> Iterator[None]:
    """A failing codec or plugin costs one step down, never the object."""
    try:
        yield
    except ImageError:
        raise
    except DaicError as error:
        raise ImageError(ReasonCode.CODEC_FAULT, str(error)) from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise ImageError(ReasonCode.CODEC_FAULT, type(error).__name__) from error
