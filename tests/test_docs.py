"""The manual's examples run, and its flags and links exist."""

import re
import shlex
import tomllib
from textwrap import dedent

import pydicom
import pytest
from typer.main import get_command

from daic import Policy, ReasonCode, registry
from daic.cli.main import build
from daic_service.files.findings import Fault
from daic_service.net.credentials import Credentials
from daic_service.node.settings import Config
from daic_service.reader_study.design import Design
from manual.__main__ import pages
from tests.support.images import ct, save
from tests.support.peers import send
from tests.support.tools import ROOT, daic, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LOADERS = {
    "site.toml": Policy.load,
    "node.toml": Config.load,
    "login.toml": Credentials.in_file,
    "study.toml": Design.load,
    "pyproject.toml": lambda path: tomllib.loads(path.read_text()),
}


def blocks(language, *pages):
    """Inside a list, MkDocs takes only indented code, whose first line tells its language."""
    text = "\n".join(page.read_text() for page in pages or PAGES)
    indented = map(dedent, re.findall(r"\n\n((?: {8}.*\n+)+)", text))
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M) + [
        b for b in indented if language == ("toml" if re.match(r"# \S+\.toml\n", b) else "sh")
    ]


def write_named(block, folder):
    """A TOML example's first line is a comment with its file's name."""
    path = folder / block.splitlines()[0].removeprefix("# ")
    path.write_text(block)
    return path


@pytest.mark.parametrize("block", blocks("toml"), ids=lambda block: block.split()[1])
def test_settings_load(block, tmp_path):
    path = write_named(block, tmp_path)
    assert LOADERS[path.name](path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks("python", p)], ids=lambda p: p.name)
def test_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(ct(), tmp_path / "slice.dcm")
    for block in blocks("toml"):
        write_named(block, tmp_path)
    names, port = {}, free_port()
    exec("\n".join(blocks("python", page)).replace("11112", str(port)), names)
    if server := names.get("server"):
        try:
            assert send(port, ct()) == [0]
        finally:
            server.shutdown()
    if "daic" in names:
        written = (pydicom.dcmread(path) for path in tmp_path.rglob("*.dcm"))
        assert any(each.get("LossyImageCompression") == "01" for each in written)


def test_the_generated_pages_are_up_to_date():
    """`make docs` writes them."""
    assert [path.name for path, text in pages().items() if text != path.read_text()] == []


def test_troubleshooting_has_every_code():
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    assert {*ReasonCode, *Fault} <= set(listed)


def test_help_puts_each_command_under_a_job():
    groups = re.findall(r"^ (\S.*):\n((?:  .*\n)+)", daic("--help").stdout, re.M)
    jobs = {job: re.findall(r"^  (\w+)", lines, re.M) for job, lines in groups}
    assert jobs["An existing PACS"] == ["migrate"] and jobs["Other commands"] == ["plugins"]
    assert sorted(name for each in jobs.values() for name in each) == sorted(
        get_command(build()).commands
    )


def test_commands_and_their_flags_exist():
    lines = [line for block in blocks("sh") for line in block.splitlines()]
    calls = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("daic ")]
    assert len(calls) > 15
    for words in calls:
        command = get_command(build())
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("-")} <= known, words


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("conformance.md", registry.installed(registry.CODECS)),
    ],
)
def test_nothing_is_left_out(page, names):
    words = re.findall(r"[\w-]+", (ROOT / "docs" / page).read_text())
    assert set(names) <= set(words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in titles}
