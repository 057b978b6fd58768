"""daic's own coding and parsing, each done once for the same bytes. No result is made up."""

import io
from dataclasses import replace
from datetime import date
from functools import cache, wraps
from pathlib import Path

from daic.batch import jobs
from daic.cli import options
from daic.pipeline import members, recoding
from daic.runtime.files import new_file
from daic_service.files import envelope, header
from daic_service.net.addresses import Tls
from daic_service.node.receive import identity


def _remembered(function, key):
    """For a function whose result depends on nothing but `key` of its arguments."""
    results = {}

    @wraps(function)
    def remembered(*arguments, **options):
        if (name := key(*arguments, **options)) not in results:
            results[name] = function(*arguments, **options)
        return results[name]

    return remembered


def _contents(*arguments):
    return tuple(_bytes_of(each) if isinstance(each, Path) else each for each in arguments)


def _bytes_of(path):
    with io.FileIO(path) as file:
        return file.read()


def _whole(file):
    file.seek(0)
    return file.read()


def _of_files(function):
    return _remembered(function, _contents)


def _with_scratch(function):
    """Its last argument is a folder for passing files."""
    return _remembered(function, lambda *arguments: _contents(*arguments[:-1]))


def _making_a_file(function):
    """It gives either a new file in its last argument, or its last but one."""

    def made(*arguments):
        if (path := function(*arguments)) == arguments[-2]:
            return None
        data = path.read_bytes()
        path.unlink()
        return data

    @wraps(function)
    def remembered(*arguments):
        if (data := once(*arguments)) is None:
            return arguments[-2]
        with new_file(arguments[-1], synced=False) as file:
            file.write(data)
        return Path(file.name)

    once = _with_scratch(made)
    return remembered


def _attempt(real):
    def coded(job, source):
        source.seek(0)
        return real(job, source, target := io.BytesIO()), target.getvalue()

    def key(job, source):
        day = date.today() if jobs.unpack(job.policy).rules else None
        return replace(job, source=None, scratch=None), day, _whole(source)

    def remembered(job, source, target):
        result, data = once(job, source)
        target.write(data)
        return result

    once = _remembered(coded, key)
    return remembered


def _envelope(real):
    once = _of_files(real)
    return staticmethod(lambda path: replace(once(path), file=path))


def _identify(real):
    """No destination here has conditions, so the questions are always the same."""
    once = _remembered(real, lambda path, questions: _bytes_of(path))

    def remembered(path, questions):
        known = once(path, questions)
        return replace(known, envelope=replace(known.envelope, file=path))

    return remembered


def _search(real):
    return _remembered(real, lambda frame, codec, *_: (frame.pixels.tobytes(), codec))


def _survey(real):
    def key(file, *, sources=False, scratch=None):
        data = _whole(file)
        file.seek(0)
        return data, sources

    return _remembered(real, key)


SHORTCUTS = [
    (owner, name, wrap(getattr(owner, name)))
    for owner, name, wrap in (
        (jobs, "_attempt", _attempt),
        (recoding, "search", _search),
        (members, "survey", _survey),
        (identity, "_identify", _identify),
        (envelope.Envelope, "of", _envelope),
        (envelope, "_is_copy", _with_scratch),
        (envelope, "_same_pixels", _with_scratch),
        (envelope, "_references", _with_scratch),
        (envelope, "_content", _with_scratch),
        (header, "pixel_digest", _of_files),
        (header, "headers_differ", _of_files),
        (header, "with_header_of", _making_a_file),
        (header, "renamed", _making_a_file),
        (options, "load_policy", cache),
        (Tls, "context", lambda real: _remembered(real, lambda *_, **__: None)),
    )
]
