"""An object in S3, with as much of the interface of `pathlib.Path` as packs need.

The endpoint and the credentials come from boto3's own settings. A missing object raises
FileNotFoundError. Whatever else goes wrong raises StoreError, and so is never taken for that.
"""

import errno
import hashlib
import io
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import IO, Any, NamedTuple

from daic.errors import DaicError
from daic.runtime.files import checksum

_FIRST_READ, _LONGEST_READ, _PART = 1 << 16, 8 << 20, 8 << 20
_SETTINGS = "check the bucket's name, AWS_ENDPOINT_URL and the credentials"
_creating = threading.Lock()


class StoreError(DaicError):
    """Object storage has failed a request. That says nothing about the pack."""


class FrozenError(StoreError):
    """The pack is in an archive tier."""


class Status(NamedTuple):
    st_size: int
    st_mtime_ns: int
    st_ctime_ns: int
    #: Object storage has no owners, so what is unpacked from it is private.
    st_mode: int = 0o600


@dataclass(frozen=True, order=True)
class S3Path:
    bucket: str
    #: With no slash at either end.
    key: str = ""

    def __str__(self) -> str:
        return f"s3://{self.bucket}/{self.key}".removesuffix("/")

    def __truediv__(self, name: str) -> "S3Path":
        return S3Path(self.bucket, self._prefix + name)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "S3Path":
        return S3Path(self.bucket, self.key.rpartition("/")[0])

    def absolute(self) -> "S3Path":
        return self

    def exists(self) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.key and self._head())
        return False

    is_file = exists

    def stat(self) -> Status:
        head = self._head()
        changed = int(head["LastModified"].timestamp()) * 10**9
        return Status(head["ContentLength"], changed, changed)

    def glob(self, pattern: str) -> Iterator["S3Path"]:
        return self._list(pattern, Delimiter="/")

    def rglob(self, pattern: str) -> Iterator["S3Path"]:
        return self._list(pattern)

    def open(self, mode: str = "rb") -> IO[bytes]:
        head = self._head()
        return io.BufferedReader(_Ranges(self, head["ContentLength"], head["ETag"]))

    def put(self, file: Path) -> None:
        """Uploads it in parts, and returns only after all of it has been read back."""
        from boto3.s3.transfer import TransferConfig

        with suppress(StoreError):  # It only saves space, and not every login may list uploads.
            self._abort_uploads(self.key)
        with self._requests(), file.open("rb") as source:
            one_part_at_a_time = TransferConfig(_PART, multipart_chunksize=_PART, use_threads=False)
            _client().upload_fileobj(source, self.bucket, self.key, Config=one_part_at_a_time)
        digest = hashlib.sha256()
        with self._requests():
            for data in _client().get_object(**self._name)["Body"].iter_chunks(1 << 20):
                digest.update(data)
        if digest.hexdigest() != checksum(file):
            raise StoreError(f"{self} is not what was uploaded; check the storage, and try again")

    def unlink(self) -> None:
        """With every version, since a bucket with versions would only hide it."""
        self._delete(keep_latest=False)

    def remove_old_versions(self) -> None:
        self._delete(keep_latest=True)

    def remove_unfinished_uploads(self) -> None:
        """In this folder. They hold the parts that arrived before a kill."""
        self._abort_uploads(self._prefix)

    @property
    def _prefix(self) -> str:
        return f"{self.key}/" if self.key else ""

    @property
    def _name(self) -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": self.key}

    def _head(self, **version: str) -> Any:
        with self._requests():
            return _client().head_object(**self._name, **version)

    def _pages(self, operation: str, prefix: str, *kinds: str, **more: str) -> Iterator[Any]:
        with self._requests():
            pages = _client().get_paginator(operation)
            for page in pages.paginate(Bucket=self.bucket, Prefix=prefix, **more):
                yield from (each for kind in kinds for each in page.get(kind, ()))

    def _list(self, pattern: str, **more: str) -> Iterator["S3Path"]:
        start = "".join(takewhile(lambda each: each not in "*?[", pattern)) if more else ""
        for each in self._pages("list_objects_v2", self._prefix + start, "Contents", **more):
            if fnmatchcase((found := S3Path(self.bucket, each["Key"])).name, pattern):
                yield found

    def _abort_uploads(self, prefix: str) -> None:
        for each in list(self._pages("list_multipart_uploads", prefix, "Uploads")):
            upload = {"Key": each["Key"], "UploadId": each["UploadId"]}
            if each["Key"].endswith(".zip") and "/" not in each["Key"].removeprefix(prefix):
                with suppress(FileNotFoundError), self._requests():
                    _client().abort_multipart_upload(Bucket=self.bucket, **upload)

    def _delete(self, *, keep_latest: bool) -> None:
        try:
            listed = self._pages("list_object_versions", self.key, "Versions", "DeleteMarkers")
            versions = [each for each in listed if each["Key"] == self.key]
        except StoreError:  # Some stores have no versions, and some logins may not list them.
            if self._head().get("VersionId", "null") != "null":
                raise
            versions = [{"IsLatest": True}]
        # The latest goes last, so that an interruption leaves the pack to be found again.
        for each in sorted(versions, key=lambda each: each["IsLatest"]):
            version = {"VersionId": each["VersionId"]} if "VersionId" in each else {}
            if not (keep_latest and each["IsLatest"]):
                try:
                    with self._requests():
                        _client().delete_object(**self._name, **version)
                except StoreError as error:
                    raise self._lock(version) or error from None

    def _lock(self, version: dict[str, str]) -> StoreError | None:
        head = {}
        with suppress(StoreError, FileNotFoundError):
            head = self._head(**version)
        said = f"{self} is under an object lock, and cannot be deleted"
        if head.get("ObjectLockLegalHoldStatus") == "ON":
            return StoreError(f"{said} until its legal hold is lifted")
        if until := head.get("ObjectLockRetainUntilDate"):
            return StoreError(f"{said} before {until:%Y-%m-%d}")
        return None

    @contextmanager
    def _requests(self) -> Iterator[None]:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            yield
        except ClientError as error:
            code = error.response.get("Error", {}).get("Code", "")
            if code in ("404", "NoSuchKey", "NoSuchUpload"):
                raise FileNotFoundError(
                    errno.ENOENT, "there is no such object", str(self)
                ) from None
            if code == "InvalidObjectState":
                raise FrozenError(
                    f"{self} is in an archive tier, and must be thawed before it can be read; "
                    "restore it, for example with `aws s3api restore-object`, and try again when "
                    "that has finished"
                ) from None
            refusal = f"{error.operation_name} was refused with {code}"
            raise StoreError(f"{self}: {refusal}; {_SETTINGS}") from None
        except (BotoCoreError, ValueError) as error:  # Their text may quote a setting.
            raise StoreError(
                f"{self} cannot be reached ({type(error).__name__}); {_SETTINGS}"
            ) from None


class _Ranges(io.RawIOBase):
    """Reads ahead, and the further the longer that reading goes straight on."""

    def __init__(self, path: S3Path, size: int, etag: str) -> None:
        self._path, self._size, self._etag = path, size, etag
        self._position = self._start = 0
        self._held = b""

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (position := offset + (0, self._position, self._size)[whence]) < 0:
            raise OSError(errno.EINVAL, "a position before the start")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._start < len(self._held):
            goes_on = self._position == self._start + len(self._held)
            length = min(max(4 * len(self._held) * goes_on, _FIRST_READ), _LONGEST_READ)
            start = max(min(self._position, self._size - length), 0)
            wanted = {"Range": f"bytes={start}-{start + length - 1}", "IfMatch": self._etag}
            with self._path._requests():
                self._held = _client().get_object(**self._path._name, **wanted)["Body"].read()
            self._start = start
        data = self._held[(at := self._position - self._start) : at + len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _client() -> Any:
    with _creating:  # A client may be shared between threads. Making one is not safe in two.
        return _client_for(os.getpid(), *sorted(e for e in os.environ.items() if "AWS_" in e[0]))


@cache
def _client_for(*settings: object) -> Any:
    import boto3
    from botocore.config import Config

    return boto3.Session().client("s3", config=Config(connect_timeout=10))
