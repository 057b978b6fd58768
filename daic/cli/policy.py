"""`daic policy`."""

from typing import Annotated

from typer import Argument, Typer

from daic.cli import options

app = Typer(help="Check a policy, and print it.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def show(
    name: Annotated[str | None, Argument(metavar="[NAME|FILE]", help="As for --policy.")] = None,
    policy: options.PolicyName = "default",
    model: options.ModelFile = None,
    codec: options.Codec = None,
) -> None:
    """Check a policy, and print it whole as TOML that you can save and edit."""
    from daic.runtime.wording import printable

    chosen = options.load_policy(name or policy, model=model, codec=codec)
    print(printable(f"# Policy {chosen.id}"))
    print(printable(f"# Model {chosen.model.id}, for {chosen.model.scope.describe()}"))
    if not chosen.windows:
        windows = (f"{w.name} {w.center:g}/{w.width:g}" for w in chosen.model.windows)
        print(printable(f"# Windows (centre/width) are the model's: {', '.join(windows)}"))
    print(chosen.to_toml(), end="")
