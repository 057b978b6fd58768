"""The tutorials run as they are written, and print what they show.

To put the present output into the pages, run this with DAIC_REWRITE_TUTORIALS=1. Then read the
difference, since the text around the output quotes it.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from daic.cli.demo import demo
from daic.errors import UsageError
from tests.support.peers import ORTHANC_PLUGINS
from tests.support.tools import ROOT, free_port, listening, loopback_only, need, tree

PROGRAMS = {"folder": [], "orthanc": ["curl", "Orthanc"], "node": ["curl"]}
#: A block of commands, and the next block if that is their output.
STEP = re.compile(r"^```sh\n(.*?)^```\n(?:(?:(?!```)[^\n]*\n)*```text\n(.*?)^```\n)?", re.S | re.M)
PORT = re.compile(r"(?<![\w.])(?:2111[2-4]|18042|18080)\b")
#: What differs from one run or one machine to the next.
VARYING = [
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?([,.]\d+)?",
    r"\b\d+(\.\d+)? (s|min)\b",
    r"[\d.]+ [kMGT]?B(?= (is )?free)",
]


def comparable(output):
    for pattern in VARYING:
        output = re.sub(pattern, "…", output)
    return [" ".join(line.split()) for line in output.strip().splitlines()]


def with_tolerance(output):
    """Another processor or codec release may change a size or a metric a little, but no count."""
    parts = re.split(r"(?<![\w.])(\d+\.\d+|\d{2,})(?![\w.])", "\n".join(comparable(output)))
    return parts[::2], [float(each) for each in parts[1::2]]


def follow(commands, folder):
    """Runs the blocks in one shell, and gives what each one printed."""
    ports = {}
    for shown in set(PORT.findall("".join(commands))):
        while (port := str(free_port())) in ports.values():
            pass
        ports[shown] = port
    printed = [folder / f"{n}.txt" for n in range(len(commands))]
    script = "".join(
        f"exec > '{path}' 2>&1\n" + PORT.sub(lambda found: ports[found[0]], block)
        for path, block in zip(printed, commands, strict=True)
    )
    script = script.replace("/usr/share/orthanc/plugins", str(ORTHANC_PLUGINS))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    env |= loopback_only() if "Orthanc" in script else {}
    command = [need("bash"), "-e", "-o", "pipefail", "-c", script]
    with subprocess.Popen(
        command, cwd=folder, env=env, stdin=subprocess.DEVNULL, start_new_session=True
    ) as shell:
        try:
            with suppress(subprocess.TimeoutExpired):
                shell.wait(300)
            left = [shown for shown, port in ports.items() if listening(int(port))]
            outputs = [path.read_text() for path in printed if path.exists()]
            assert shell.returncode == 0, f"{commands[len(outputs) - 1]}\n{outputs[-1]}"
            assert not left, "the tutorial leaves a server running"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    for shown, port in ports.items():
        outputs = [re.sub(rf"(?<![\w.]){port}\b", shown, each) for each in outputs]
    return [each.replace(str(folder), "/home/you/daic") for each in outputs]


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_tutorial_prints_what_it_shows(name, tmp_path):
    for program in PROGRAMS[name]:
        need(program)
    if name == "orthanc" and not (ORTHANC_PLUGINS / "libOrthancGdcm.so").exists():
        pytest.skip("needs orthanc-gdcm")
    page = ROOT / "docs/tutorials" / f"{name}.md"
    text = page.read_text()
    steps = list(STEP.finditer(text))
    assert len(steps) == text.count("```sh") > 3
    assert sum(step[2] is not None for step in steps) == text.count("```text")

    outputs = follow([step[1] for step in steps], tmp_path)

    assert not any((tmp_path / "out").iterdir()), "the tutorial leaves its folder behind"
    if os.environ.get("DAIC_REWRITE_TUTORIALS"):
        for step, output in reversed(list(zip(steps, outputs, strict=True))):
            if step[2] is not None and comparable(output) != comparable(step[2]):
                text = text[: step.start(2)] + output + text[step.end(2) :]
        page.write_text(text)
    for step, output in zip(STEP.finditer(text), outputs, strict=True):
        (words, figures), shown = with_tolerance(output), with_tolerance(step[2] or "")
        assert (words, figures) == (shown[0], pytest.approx(shown[1], rel=0.1)), step[1]


def test_the_sample_is_the_same_each_time_and_fills_its_own_gaps(tmp_path):
    demo(output=tmp_path)
    first = tree(tmp_path)
    (tmp_path / "head-3.dcm").unlink()
    demo(output=tmp_path)
    assert len(first) == 9
    assert tree(tmp_path) == first


@pytest.mark.parametrize("name", ["notes.txt", "head-1.dcm"])
def test_the_sample_is_not_mixed_with_other_files(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match=f"holds {name}"):
        demo(output=tmp_path)
    with pytest.raises(UsageError, match="is a file"):
        demo(output=tmp_path / name)
    assert tree(tmp_path) == {name: b"mine"}


def test_the_sample_takes_no_policy(tmp_path):
    with pytest.raises(UsageError, match="leave out --codec and --policy"):
        demo(policy="cautious", output=tmp_path)
    assert not tree(tmp_path)
