"""Finds what daic offers to programs, by using it as they do. See comparing.py for the form.

    python tests/released/survey.py CHECKOUT

writes surfaces/NAME.json, where NAME is that of the checkout's folder: name it for the commit.
Never write a release's file from a later commit to get a test to pass.
"""

if __name__ == "__main__":
    from checkout import run_in_checkout

    run_in_checkout("survey")

import dataclasses
import inspect
import io
import json
import re
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module, metadata, resources
from pathlib import Path
from unittest import mock

import pydantic
import pydicom
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

import daic
from daic import backends
from daic_service.handler import store_handler
from tests.released import every_key, stored, stored_v2
from tests.support import images, ratings, tools

SURFACES = Path(__file__).with_name("surfaces")


def cli(*words):
    """The installed command's status and output. It runs in this process, which is quicker."""
    (script,) = metadata.entry_points(group="console_scripts", name="daic")
    out, err, status = io.StringIO(), io.StringIO(), 0
    argv = mock.patch.object(sys, "argv", ["daic", *map(str, words)])
    with argv, redirect_stdout(out), redirect_stderr(err):
        try:
            script.load()()
        except SystemExit as stop:
            status = stop.code or 0
    return status, out.getvalue(), err.getvalue()


def paths(value, prefix=""):
    """Each key at any depth, such as `probes[].size`."""
    if isinstance(value, list):
        return {path for each in value for path in paths(each, f"{prefix}[]")}
    if not isinstance(value, dict):
        return set()
    names = {f"{prefix}.{key}".lstrip("."): each for key, each in value.items()}
    return set(names).union(*(paths(each, name) for name, each in names.items()))


def commands(surface, folder, words=()):
    name = " ".join(["daic", *words])
    offers, demands = surface["offers"].setdefault(name, []), []
    parts = re.split(r"^(\S.*):\n", cli(*words, "--help")[1], flags=re.M)
    for title, text in zip(parts[1::2], parts[2::2], strict=True):
        for index, entry in enumerate(re.split(r"^  (?=\S)", text, flags=re.M)[1:]):
            term = re.split(r"  |\n", entry)[0]
            if title == "Commands":
                commands(surface, folder, (*words, term))
            elif title == "Arguments":
                offers += [f"argument {index + 1}", *[f"argument {index + 1}..."] * ("..." in term)]
                demands += [f"argument {index + 1}"] * ("required]" in entry)
            elif flags := re.findall(r"(?:^|, | / )(--?[\w-]+)", term):
                value = "" if term.endswith(flags[-1]) else " VALUE"
                offers += [f"{flag}{value}" for flag in flags if flag.startswith("--")]
                offers += [f"{flag} for {flags[1]}" for flag in flags if flag[1] != "-"]
                demands += flags[-1:] * ("required]" in entry)
    surface["demands"][name] = demands


def _record(surface, name, *words, status=0):
    done = cli(*name.split(), *words, "--json")
    assert done[0] == status, done
    _add_fields(surface, f"{name} --json", done[1])


def _add_fields(surface, name, text):
    found = [json.loads(line) for line in text.splitlines()]
    # The block size is recorded only where the system has OpenJPEG.
    fields = {each for each in set().union(*map(paths, found)) if "block_size" not in each}
    surface["offers"][name] = sorted(fields.union(surface["offers"].get(name, ())))


def records(surface, folder):
    record = partial(_record, surface)
    # Between them these fill every field: several frames, a rule on age, and a plain slice.
    source, frames = folder / "more", [images.head(n, (96, 96)) for n in range(2)]
    images.save(images.enhanced_ct(frames, [-1024, -1024]), source / "frames.dcm")
    images.save(
        images.ct(images.head(0, (256, 256)), SeriesInstanceUID="1.2.3.5"), source / "slice.dcm"
    )
    rule = {"name": "young", "match": {"max_age_days": 500_000}, "action": "lossy"}
    (folder / "age.toml").write_text(tomli_w.dumps({"rules": [rule]}))
    record("compress", source, "-o", folder / "less", "--policy", folder / "age.toml", "-j", 1)
    record("assess", folder / "input", folder / "output", status=1)
    record("plugins")
    record("status", "--archive", folder / "archive")
    record("validate", source / "slice.dcm", "--rounds", 3, "-j", 1)
    table = ratings.write_table(folder / "scripted.csv", ratings.scripted_rows(folder))
    record("evaluate", table, "--model", folder / "model.json")


def records_v2(surface, folder):
    record = partial(_record, surface)
    archive = ("--archive", stored_v2.unpack_node(folder / "node") / "archive")
    record("status", *archive)
    record("queue list", *archive)
    record("queue retry", *archive)
    record("pack", folder / "input/disc1/2.dcm", "-o", folder / "packs", "-j", 1)
    record("unpack", folder / "packs", "--verify", "-j", 1)
    record("study report", stored_v2.unpack("trial", folder / "trial") / "study")

    # What noise judges, in a series of its own.
    source, policy = folder / "chest", ("--policy", folder / "noise.toml")
    images.save(images.body_ct(), source / "slice.dcm")
    policy[1].write_text(tomli_w.dumps({"beyond_model": "noise", "series_uid": "derive"}))
    record("compress", source, "-o", folder / "less", *policy, "-j", 1)
    record("assess", source, folder / "less", *policy)


def migration_records(surface, folder):
    with stored_v2.migration("killed-while-deleting", folder / "migration") as (web, state):
        source = (f"orthanc+{web.base_url}", "-j", 1)
        _record(surface, "migrate", *source, "--replace", "--state", state)
        _record(surface, "migrate", "--undo", "--state", state, "-j", 1)
        _record(surface, "migrate", *source, "--dry-run", "--sample", 1)


def settings(surface, folder):
    _settings(surface, folder, every_key.POLICY, every_key.NODE, every_key.DESIGN)


def settings_v2(surface, folder):
    # Only a study of MR has a sequence.
    t2 = {"BodyPartExamined": "CHEST", "ScanningSequence": "SE", "RepetitionTime": 4000}
    for n in range(2):
        images.save(images.mr(n, EchoTime=100, **t2), folder / f"input/mr/{n}.dcm")
    _settings(surface, folder, every_key.POLICY_V2, every_key.NODE_V2, every_key.DESIGN_V2)


def _settings(surface, folder, policy, node, design):
    file = folder / "keys.toml"
    create = ["study", "create", folder / "input", "-o", folder / "new", "--config"]
    kinds = {
        "policy": (policy, ["policy", "show"]),
        "node settings": (node, ["status", "--config"]),
        "study design": (design, create),
    }
    for name, (keys, command) in kinds.items():
        # To be accepted shows that a key is known only while an unknown one is refused.
        for extra, status in (({"no_such_key": 1}, 2), ({}, 0)):
            file.write_text(tomli_w.dumps(keys | extra))
            done = cli(*command, file)
            assert done[0] == status, done
        surface["offers"][name] = sorted(paths(keys))
    presets = ("default", "cautious", "german", "canadian", "lossless", "archive")
    surface["offers"]["presets"] = [each for each in presets if cli("policy", "show", each)[0] == 0]


def _ask(client, method, route, body=None, **values):
    response = client.request(method, route.format(**values), json=body)
    kind = response.headers.get("content-type", "").split(";")[0]
    kind = "" if response.status_code == 204 else kind
    return f"{method} {route} {response.status_code} {kind}".strip()


def _gauges(client):
    return [
        f"{each.name}{sample.labels or ''} {each.type}"
        for each in text_string_to_metric_families(client.get("/metrics").text)
        for sample in each.samples
    ]


def routes(surface, folder):
    with stored.pacs() as (port, _), stored.stored_node(folder, port) as (_, client):
        asked = [("GET", "/"), ("GET", "/health"), ("HEAD", "/health"), ("GET", "/metrics")]
        surface["offers"]["node routes"] = [_ask(client, *each) for each in asked]
        surface["offers"]["/health"] = sorted(client.get("/health").json())
        surface["offers"]["/metrics"] = _gauges(client)

    study = json.loads((folder / "expected.json").read_text())["study"]
    step = {"position": study["position"]}
    asked = [
        ("GET", "/r/reader.js"),
        ("GET", "/r/{token}"),
        ("GET", "/r/{token}/image/{position}"),
        ("POST", "/r/{token}/answer", step | {"criterion": 1, "score": 2}),
        ("POST", "/r/{token}/next", step),
    ]
    with stored.stored_study(folder) as client:
        token = study["tokens"]["r1"]
        surface["offers"]["study routes"] = [_ask(client, *a, token=token, **step) for a in asked]


def routes_v2(surface, folder):
    site = stored_v2.Site(stored_v2.unpack_node(folder / "node"))
    with site.running() as (node, client):
        surface["offers"]["node routes"] = [_ask(client, "GET", "/?uid={uid}", uid="2.25.1")]
        surface["offers"]["/metrics"] = _gauges(client)
        tools.wait_for(lambda: site.scanner.confirmed)
        node.stop()
    _add_fields(surface, "log of the node", node.log.read_text())

    trial = stored_v2.expected("trial")
    step = {"position": trial["position"]}
    asked = [
        ("GET", "/r/viewer.js"),
        ("GET", "/r/trial.js"),
        ("GET", "/r/{token}"),
        ("GET", "/r/{token}/values/{position}/0"),
        ("POST", "/r/{token}/answer", step | trial["saved"]),
        ("POST", "/r/{token}/next", step),
    ]
    with stored.stored_study(stored_v2.unpack("trial", folder / "trial")) as client:
        token = trial["token"]
        surface["offers"]["trial routes"] = [_ask(client, *a, token=token, **step) for a in asked]


def library(surface, folder):
    surface["offers"]["daic"] = [n for n in [*daic.__all__, "__version__"] if hasattr(daic, n)]
    for name in daic.__all__:
        _describe(surface, f"daic.{name}", getattr(daic, name))
    _describe(surface, "daic_service.handler.store_handler", store_handler)

    # Of its imports and aliases, only the aliases are its own.
    own = {
        name: value
        for name, value in vars(backends).items()
        if name in ("Pixels", "Grey", "Scorer")
        or (name[0] != "_" and getattr(value, "__module__", "").startswith("daic"))
    }
    own.pop("ModelError", None)
    surface["offers"]["daic.backends"] = sorted(own)
    for name, value in own.items():
        _describe(surface, f"daic.backends.{name}", value)

    pixels = pydicom.dcmread(folder / "input/disc1/0.dcm").pixel_array
    search, assessment = daic.optimise(pixels), daic.assess(pixels, pixels // 2 * 2)
    returned = {
        "optimise()": search,
        "optimise().probes[]": search.probes[0],
        "optimise().best": search.best,
        "optimise().best.decoded": search.best.decoded,
        "assess()": assessment,
    }
    for name, value in returned.items():
        surface["offers"][name] = [each for each in dir(value) if each[0] != "_"]
    surface["offers"]["assess().metrics"] = sorted(paths(dict(assessment.metrics)))


def _describe(surface, name, value):
    if inspect.isfunction(value) or inspect.ismethod(value):
        surface["calls"][name] = _parameters(value)
    if not inspect.isclass(value):
        return
    # What pydantic and Exception bring with them is theirs to change.
    bases = [each for each in value.__mro__ if each.__module__.startswith("daic")]
    members = {n for each in bases for n in (*vars(each), *inspect.get_annotations(each))}
    members = sorted(n for n in members - set(dir(pydantic.BaseModel)) if n[0] != "_")
    parents = [
        each for each in value.__mro__[1:-1] if each.__module__ in ("daic.backends", "builtins")
    ]
    surface["offers"][name] = members + [f"is a {each.__name__}" for each in parents]
    surface["demands"][name] = sorted(getattr(value, "__abstractmethods__", ()))
    if dataclasses.is_dataclass(value):
        surface["calls"][name] = _parameters(value)
    elif not issubclass(value, pydantic.BaseModel):
        # A subclass must set an attribute that is declared and has no value.
        surface["demands"][name] += [each for each in members if not hasattr(value, each)]
    for member in members:
        if inspect.isroutine(found := getattr(value, member, None)) and callable(found):
            _describe(surface, f"{name}.{member}", found)


def _parameters(function):
    def need(each):
        is_rest = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        return "required" if each.default is each.empty and not is_rest else "optional"

    found = inspect.signature(function).parameters.values()
    return [f"{each.name} {each.kind.name} {need(each)}" for each in found]


def packaging(surface, folder):
    entries = metadata.distribution("daic").entry_points
    surface["offers"]["entry points"] = sorted(f"{e.group} {e.name}" for e in entries if e.load())
    hook = resources.files("daic_plugins") / "orthanc_hook"
    surface["offers"]["daic_plugins/orthanc_hook"] = [
        name for name in ("daic_orthanc.py", "worker.py") if (hook / name).is_file()
    ]
    modules = ("daic.backends", "daic_service.handler", "daic_plugins.orthanc_hook.worker")
    surface["offers"]["modules"] = [import_module(name).__name__ for name in modules]


_PARTS = (commands, records, settings, routes, library, packaging)
#: What 29f4bce does not have.
_PARTS += (records_v2, migration_records, settings_v2, routes_v2)
PARTS = {each.__name__: each for each in _PARTS}


def survey(part, folder):
    surface = {"offers": {}, "demands": {}, "calls": {}}
    PARTS[part](surface, stored.unpack(folder))
    return surface


def main():
    found = {"version": daic.__version__}
    found |= {part: survey(part, Path.cwd() / part) for part in PARTS}
    (SURFACES / f"{sys.argv[1]}.json").write_text(json.dumps(found, indent=1) + "\n")
