"""`daic serve`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from daic.cli import options
from daic_service.node.commands.shared import ArchiveFolder, ConfigFile

if TYPE_CHECKING:
    from daic.policy.schema import Policy


def serve(
    archive: ArchiveFolder = None,
    port: Annotated[int | None, Option(metavar="P", help="By default 11112.")] = None,
    host: Annotated[str | None, Option(metavar="H", help="By default loopback only.")] = None,
    ae_title: Annotated[str | None, Option(metavar="T", help="By default DAIC.")] = None,
    forward: Annotated[
        str | None, Option(metavar="AE@HOST:PORT", help="Where to deliver the results.")
    ] = None,
    settle: Annotated[
        float | None, Option(metavar="SECONDS", help="How long a study must be quiet. 60.")
    ] = None,
    keep_days: Annotated[
        float | None, Option(metavar="DAYS", help="How long originals are kept. 30.")
    ] = None,
    shadow: Annotated[
        bool, Option("--shadow", help="Archive losslessly, and record what lossy would save.")
    ] = False,
    http_port: Annotated[
        int | None, Option(metavar="P", help="Serve a status page, /health and /metrics.")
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
    """Run a storage node that passes studies on, and recompresses them.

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
