"""`daic demo`."""

from pathlib import Path

from daic.cli import options, terminal
from daic.runtime.wording import size

#: A head CT slice among the files that pydicom installs.
SLICE = "J2K_pixelrep_mismatch.dcm"


def demo_slice() -> Path:
    import pydicom

    return Path(pydicom.__file__).parent / "data" / "test_files" / SLICE


def demo(codec: options.Codec = None, policy: options.PolicyName = "default") -> None:
    """Show the search at work on one head CT slice.

    The slice ships inside pydicom. Nothing is downloaded or written.
    """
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
