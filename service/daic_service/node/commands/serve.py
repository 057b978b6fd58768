"""`daic serve`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from daic.cli import options
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic.policy.schema import Policy


def serve(
    archive: ArchiveFolder = None,
    port: Annotated[
        int | None, Option(metavar="P", help="The DICOM port to listen on. The default is 11112.")
    ] = None,
    host: Annotated[
        str | None,
        Option(
            metavar="H", help="The address to listen on. By default only this machine can connect."
        ),
    ] = None,
    ae_title: Annotated[
        str | None, Option(metavar="T", help="The node's AE title. The default is DAIC.")
    ] = None,
    forward: Annotated[
        str | None,
        Option(metavar="AE@HOST:PORT", help="Send the results to this destination by C-STORE."),
    ] = None,
    settle: Annotated[
        float | None,
        Option(
            metavar="SECONDS",
            help="Compress a study after no instance of it has arrived for this long. The "
            "default is 60.",
        ),
    ] = None,
    keep_days: Annotated[
        float | None,
        Option(
            metavar="DAYS",
            help="How many days to keep the originals of lossy images. The default is 30.",
        ),
    ] = None,
    shadow: Annotated[
        bool,
        Option(
            "--shadow",
            help="Store everything losslessly, and record what lossy compression would save.",
        ),
    ] = False,
    http_port: Annotated[
        int | None,
        Option(metavar="P", help="Serve the status page, /health and /metrics on this port."),
    ] = None,
    config: ConfigFile = None,
    policy: Annotated[
        str | None, Option(metavar="NAME|FILE", help="A TOML file or a preset.")
    ] = None,
    codec: options.Codec = None,
    model: options.ModelFile = None,
    assume_body_part: options.BodyPart = None,
    jobs: options.Jobs = None,
    lossless_codec: options.LosslessCodec = None,
) -> None:
    """Run a node that receives, compresses and forwards studies.

    SIGHUP reloads the settings and the policy.
    """
    from daic_service.node.context import Setup
    from daic_service.node.log import start_logging
    from daic_service.node.server import run
    from daic_service.node.settings import Config

    def load() -> tuple[Config, "Policy"]:
        settings = Config.load(
            config,
            archive=archive,
            port=port,
            host=host,
            ae_title=ae_title,
            forward=forward,
            settle=settle,
            keep_days=keep_days,
            shadow=shadow or None,
            http_port=http_port,
            policy=policy,
            jobs=jobs,
        )
        chosen = options.load_policy(
            settings.policy,
            codec=codec,
            lossless_codec=lossless_codec,
            model=model,
            assume_body_part=assume_body_part,
        )
        return settings, chosen

    setup = Setup(*load())
    start_logging(as_json=setup.config.log == "json")
    run(setup, load)
