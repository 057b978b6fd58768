"""Runs a script of this folder with a released commit's code in place of today's."""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path


def run_in_checkout(module):
    """Takes the checkout from the command line, and calls the module's `main` inside it."""
    if len(sys.argv) != 2 or not Path(sys.argv[1], "daic/__init__.py").is_file():
        sys.exit("give one folder, into which `git archive COMMIT` has been unpacked")
    checkout = Path(sys.argv[1]).resolve()
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    groups = project["entry-points"] | {"console_scripts": project["scripts"]}
    with tempfile.TemporaryDirectory() as folder:
        # The installed entry points are today's, so the checkout's own go in front of them.
        (info := Path(folder, "daic-0.dist-info")).mkdir()
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: daic\nVersion: 0\n")
        (info / "entry_points.txt").write_text(
            "".join(
                f"[{group}]\n" + "".join(f"{name} = {to}\n" for name, to in entries.items())
                for group, entries in groups.items()
            )
        )
        # `tests` is a namespace package: `support` comes from the checkout, `released` from here.
        Path(folder, "tests").mkdir()
        Path(folder, "tests/released").symlink_to(Path(__file__).resolve().parent)
        paths = [folder, checkout, checkout / "plugins", checkout / "service"]
        path = os.pathsep.join(map(str, paths))
        code = f"from tests.released.{module} import main; main()"
        command = [sys.executable, "-c", code, checkout.name]
        done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    sys.exit(done.returncode)
