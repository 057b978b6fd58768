"""Where packs are kept: in a folder, or in object storage."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from daic.errors import UsageError
from daic.packs.s3 import S3Path
from daic.runtime.files import make_folder, publish

#: A pack, or a folder of packs.
Place = Path | S3Path

#: How the names of the folders for half-made packs begin.
PARTIAL = ".daic-partial-"


def place_of(text: "str | Place") -> Place:
    """A `Path` that was made from a URL has lost one of its slashes."""
    if isinstance(text, S3Path):
        return text
    if not (url := re.fullmatch(r"\s*([a-zA-Z][\w+]+):/+(.*?)\s*", str(text), re.DOTALL)):
        return Path(text)
    bucket, *parts = [*filter(None, url[2].split("/"))] or [""]
    if url[1].lower() != "s3" or not re.fullmatch(r"[\w.-]+", bucket, re.ASCII):
        raise UsageError(
            "give a folder, or s3://BUCKET/PREFIX; the server's address goes in AWS_ENDPOINT_URL"
        )
    if not find_spec("boto3"):
        raise UsageError(
            "object storage needs daic's s3 extra; run pip install '.[s3]' in its folder"
        )
    return S3Path(bucket, "/".join(parts))


def packs_in(folder: Place) -> Iterator[Place]:
    return iter(folder.glob("[!.]*.zip"))


@contextmanager
def workshop(folder: Place, scratch: Path | None) -> Iterator[Path]:
    """A local folder in which to make a pack for `folder`. Only one for S3 is made in `scratch`."""
    if isinstance(folder, Path):
        make_folder(folder)
    holder = folder if isinstance(folder, Path) else scratch
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=holder) as name:
        yield Path(name)


def put(finished: Path, target: Place) -> None:
    """When this returns, all of it is there, durably. Until then, what was there stays."""
    if isinstance(target, Path):
        publish(finished, target)
    else:
        target.put(finished)


def remove_partial(folder: Place) -> None:
    """What a kill has left. Call it while nothing is being packed."""
    if isinstance(folder, Path):
        for left in folder.glob(f"{PARTIAL}*"):
            shutil.rmtree(left)
    else:
        folder.remove_unfinished_uploads()
