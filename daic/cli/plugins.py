"""`daic plugins`."""

from daic import registry
from daic.cli import options, terminal
from daic.errors import PluginError


def plugins(json: options.Json = False) -> None:
    """List the installed metrics, codecs and extra commands.

    One that cannot be loaded is listed as broken, with the cause.
    """
    for group in (registry.METRICS, registry.CODECS, registry.COMMANDS):
        found = [_describe(group, name) for name in sorted(registry.installed(group))]
        if json:
            for each in found:
                terminal.show_json({"group": group} | each)
        elif found:
            terminal.show(group.removeprefix("daic.").capitalize())
            terminal.table([list(each.values()) for each in found], "<")


def _describe(group: str, name: str) -> dict[str, str]:
    from daic.backends import LosslessCodec, LossyCodec

    try:
        plugin = registry.metric(name) if group == registry.METRICS else registry.load(group, name)
        summary = str(getattr(plugin, "summary", ""))
        if group == registry.METRICS:
            kind = "higher is better" if plugin.higher_is_better else "lower is better"
        elif group == registry.CODECS:
            kind = "lossless" if isinstance(plugin, LosslessCodec) else "lossy"
            if not isinstance(plugin, LosslessCodec | LossyCodec):
                raise PluginError("it is neither a LossyCodec nor a LosslessCodec")
        else:
            kind = "command"
    except PluginError as error:
        kind, summary = "BROKEN", str(error)
    package = registry.installed(group)[name].dist
    return {
        "name": name,
        "package": package.name if package else "",
        "kind": kind,
        "summary": summary,
    }
