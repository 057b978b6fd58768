"""`python -m manual` writes the generated pages. With `--check` it fails if one is out of date."""

import sys
from pathlib import Path

from manual import commands, library, settings, troubleshooting

DOCS = Path(__file__).parents[1] / "docs"
_MARK = "<!-- `make docs` writes everything below this line from the code. Do not edit it. -->\n"
_PAGES = {
    "reference/commands.md": commands.lines,
    "reference/settings.md": settings.lines,
    "reference/library.md": library.lines,
    "troubleshooting.md": troubleshooting.lines,
}


def pages() -> dict[Path, str]:
    """Each keeps what a person has written above the mark."""
    found = {}
    for name, lines in _PAGES.items():
        start = (DOCS / name).read_text().partition(_MARK)[0]
        found[DOCS / name] = f"{start}{_MARK}\n" + "\n".join(lines()).strip() + "\n"
    return found


if __name__ == "__main__":
    for path, text in pages().items():
        if text != path.read_text():
            if "--check" in sys.argv:
                sys.exit(f"{path} is out of date; run `make docs`, and commit it")
            path.write_text(text)
