"""python -m fuzz READER [libFuzzer options]. The corpus and any finding go to out/fuzz/READER."""

import importlib
import os
import resource
import sys
import warnings
from pathlib import Path

import atheris

READERS = ("elements", "fragments", "packets")
_WATCHED = [
    "daic.dicom",
    "daic_plugins.codecs.wavelet.packets",
    "glymur.codestream",
    "pydicom.encaps",
    "pydicom.filereader",
]
_MEGABYTES = 1024


def main() -> None:
    if len(sys.argv) < 2 or sys.argv[1] not in READERS:
        sys.exit(f"Name a reader: python -m fuzz {'|'.join(READERS)} [libFuzzer options]")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with atheris.instrument_imports(include=_WATCHED):
        harness = importlib.import_module(f"fuzz.{sys.argv[1]}")
    warnings.simplefilter("ignore")
    # An error that a compiled decoder swallows is a finding too.
    swallowed: list[BaseException | None] = []
    sys.unraisablehook = lambda found: swallowed.append(found.exc_value)

    def check(data: bytes) -> None:
        harness.check(data)
        assert not swallowed, swallowed

    folder = Path("out", "fuzz", sys.argv[1])
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(harness.seeds()):
        (corpus / f"seed-{index}").write_bytes(seed)
    # libFuzzer sees only memory that is touched. This also catches what is merely asked for.
    resource.setrlimit(resource.RLIMIT_AS, (2 * _MEGABYTES << 20,) * 2)
    options = [f"-rss_limit_mb={_MEGABYTES}", "-timeout=20", "-max_len=4096"]
    options += ["-print_final_stats=1", f"-artifact_prefix={folder}/"]
    atheris.Setup([sys.argv[0], *options, *sys.argv[2:], str(corpus)], check)
    atheris.Fuzz()


main()
