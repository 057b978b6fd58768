"""`daic decompress`."""

from typer import Exit

from daic.cli import options
from daic.cli.compress import mirror, starting


def decompress(
    inputs: options.Inputs,
    output: options.Output = None,
    jobs: options.Jobs = None,
    scheduler: options.Scheduler = None,
    timeout: options.Timeout = 120,
    dry_run: options.DryRun = False,
    copy_other: options.CopyOther = False,
    json: options.Json = False,
) -> None:
    """Decompress files and folders into a mirror of them.

    Every file becomes Explicit VR Little Endian, with the same UIDs. A lossy image stays lossy, and
    is flagged so. Inputs are never changed. Run it again to finish an interrupted run. Exits 1 if a
    DICOM file did not reach the output.
    """
    with starting(output, jobs, scheduler, dry_run=dry_run) as engine:
        from daic.batch.jobs import Transcoding

        summary = mirror(
            inputs,
            output,
            options.load_policy("lossless"),
            engine,
            transcoding=Transcoding(),
            timeout=timeout,
            dry_run=dry_run,
            copy_other=copy_other,
            json=json,
        )
    if "failed" in summary.by_action:
        raise Exit(1)
