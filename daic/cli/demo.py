"""`daic demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from daic.cli import options, terminal
from daic.errors import UsageError
from daic.runtime.wording import size

#: A head CT slice among the files that pydicom installs.
SLICE = "J2K_pixelrep_mismatch.dcm"


def demo_slice() -> Path:
    import pydicom

    return Path(pydicom.__file__).parent / "data" / "test_files" / SLICE


def demo(
    codec: options.Codec = None,
    policy: options.PolicyName = "default",
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="DIR",
            help="Write a sample study to this new or empty folder, and compress nothing.",
        ),
    ] = None,
) -> None:
    """Show the search at work on one head CT slice.

    The slice ships inside pydicom. Nothing is downloaded or written. With -o, the command instead
    writes a small sample study of a made-up patient, which the tutorials use.
    """
    if output is not None:
        if codec or policy != "default":
            raise UsageError("-o writes an uncompressed study, so leave out --codec and --policy")
        _write_sample(output)
        return

    import io

    from daic.cli.assess import show_windows
    from daic.pipeline.path import process

    chosen = options.load_policy(policy, codec=codec)
    terminal.show(f"A head CT slice from pydicom ({SLICE}). The first run compiles for a while.")
    with demo_slice().open("rb") as file:
        decision = process(file, io.BytesIO(), chosen)
    if decision.probes:
        rows = [
            (
                probe["codec"],
                probe["setting"],
                "preview" if probe["size"] is None else f"{probe['size']:,}",
                "passes" if probe["passed"] else "fails",
                probe["constraint"],
                f"{probe['margin']:+.3f}",
            )
            for probe in decision.probes
        ]
        terminal.show()
        titles = ("codec", "setting", "bytes", "result", "nearest limit", "margin")
        terminal.table([titles, *rows], "<>><<>")
    if decision.windows:
        terminal.show()
        show_windows(decision.windows)
    terminal.show()
    terminal.show(f"{decision.action}: {decision.explanation}")
    if decision.action == "lossy":
        terminal.show(
            f"{size(decision.bytes_in)} (already lossless JPEG 2000) → {size(decision.bytes_out)}, "
            f"{decision.ratio:.1f}:1 against raw pixels, largest error {decision.max_error:g} HU"
        )


def _write_sample(folder: Path) -> None:
    from daic.cli.sample import SLICES, write_sample

    options.check_not_url("-o", folder)
    files = write_sample(folder)
    terminal.show(
        f"The sample study is in {folder}: {SLICES} head CT slices and 1 localiser, "
        f"{size(sum(map(len, files.values())))}."
    )
    terminal.show("The images are drawn by daic, and the patient is made up.")
