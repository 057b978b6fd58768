"""Options that several commands share."""

import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from daic.errors import UsageError

if TYPE_CHECKING:
    from daic.policy.schema import Policy

Inputs = Annotated[list[Path], Argument(metavar="INPUT...", help="DICOM files and folders.")]
Output = Annotated[
    Path | None, Option("--output", "-o", metavar="OUT", help="The folder to write.")
]
Timeout = Annotated[
    float,
    Option(
        min=1,
        metavar="SECONDS",
        help="Stop a worker that takes this long on a small file. Large files get longer.",
    ),
]
DryRun = Annotated[bool, Option("--dry-run", help="Show what would happen, and write no image.")]
CopyOther = Annotated[bool, Option("--copy-other", help="Also copy the files that are not DICOM.")]
PolicyName = Annotated[
    str,
    Option(
        "--policy",
        metavar="NAME|FILE",
        help="A TOML file, or a preset: default, archive, compact, cautious, german, canadian or "
        "lossless.",
    ),
]
ModelFile = Annotated[
    Path | None, Option("--model", metavar="FILE", help="A model file that `daic train` wrote.")
]
Codec = Annotated[
    str | None,
    Option(
        "--codec",
        metavar="NAME",
        help="jpeg2000 (the default), jpeg, htj2k, or auto: the smaller of JPEG 2000 and JPEG.",
    ),
]
LosslessCodec = Annotated[
    list[str] | None,
    Option(
        "--lossless-codec",
        metavar="NAME[,NAME...]",
        help="For what stays exact, such as jpeg-ls or jpegxl-lossless. "
        "Of several, each series gets its smallest.",
    ),
]
BodyPart = Annotated[
    str | None,
    Option(
        "--assume-body-part",
        metavar="PART",
        help="The body part of images that do not name one, such as head.",
    ),
]
Effort = Annotated[
    str | None,
    Option(
        "--effort",
        metavar="normal|max",
        help="With max, daic also searches the encoder's parameters. This is much slower.",
    ),
]
Plain = Annotated[
    bool,
    Option("--no-tissue-aware", help="Compress all tissues alike, and do not favour soft tissue."),
]
Jobs = Annotated[
    int | None,
    Option(
        "--jobs",
        "-j",
        min=1,
        metavar="N",
        help="The number of worker processes. The default is one for each core.",
    ),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS",
        help="Run on the Dask cluster at this address. Its workers must see the same files.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print JSON, with one record on each line.")]
Report = Annotated[
    Path | None,
    Option("--report", metavar="FILE.html", help="Also write a report, as one HTML file."),
]
Seed = Annotated[
    int,
    Option(
        min=0, metavar="N", help="The seed for random choices. The same seed gives the same result."
    ),
]

RatingsFile = Annotated[Path, Argument(metavar="RATINGS", help="A CSV or .xlsx table of ratings.")]
Labels = Annotated[
    str | None,
    Option(
        "--labels",
        metavar="COLUMN",
        help="The column that holds the verdicts. The default is the readers' scores.",
    ),
]
BestScore = Annotated[
    int | None,
    Option(
        "--best-score", metavar="1|5", help="The score that means the best image. The default is 5."
    ),
]
Metrics = Annotated[
    list[str] | None,
    Option(
        "--metric", metavar="NAME...|all", help="The metrics to compute. `daic plugins` lists them."
    ),
]


def check_not_url(flag: str, path: Path | None) -> None:
    """As a path, `s3://bucket` has become `s3:/bucket`, which would make a folder called `s3:`."""
    if path and path.parts and re.fullmatch(r"[A-Za-z][\w+.:-]*:", path.parts[0]):
        raise UsageError(
            f"{flag} takes a path on this machine, not a URL ({path.parts[0]}//...); write to a "
            "local or mounted folder, and upload from there"
        )


def load_policy(name: str, *, plain: bool = False, **flags: Any) -> "Policy":
    """The policy, with the flags that were given laid over it."""
    from daic.policy.schema import Policy, PolicyWarning
    from daic.runtime.wording import printable

    changes = {key: value for key, value in flags.items() if value is not None}
    if names := changes.pop("lossless_codec", None):
        changes["lossless_codec"] = ",".join(names)
    if plain:
        changes["tissue_aware"] = False
    with warnings.catch_warnings(action="ignore", category=PolicyWarning):
        policy = Policy.load(name)
        policy = policy.replace(**changes) if changes else policy
    for warning in policy.warnings:
        print(printable(f"daic: warning: {warning}"), file=sys.stderr)
    return policy


def metric_names(given: list[str] | None) -> list[str]:
    from daic import registry

    words = [word for each in given or () for word in each.replace(",", " ").split()]
    if "all" in map(str.lower, words):
        return list(registry.installed(registry.METRICS))
    return [registry.check_name(registry.METRICS, word) for word in words]
