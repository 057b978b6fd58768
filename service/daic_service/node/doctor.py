"""Finds what is wrong with a node's own machine: settings, folders, space and certificates."""

import os
import pwd
import socket
import stat
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from cryptography import x509

from daic.packs.s3 import S3Path, StoreError
from daic.runtime.wording import counted, size
from daic_service.net.addresses import Tls
from daic_service.node.folders import Archive
from daic_service.node.recovery.survey import ledger_fault
from daic_service.node.settings import Config

#: A certificate that ends sooner than this needs a person now.
_NOTICE_DAYS = 30
_NETWORK_FILE_SYSTEMS = ("nfs", "cifs", "smb", "fuse.sshfs", "ceph", "glusterfs", "9p")


@dataclass(frozen=True)
class Result:
    subject: str
    level: Literal["ok", "warning", "error"]
    #: What was found. Unless it is ok, also what to do.
    text: str


def examine(config: Config) -> Iterator[Result]:
    archive = Archive(config.archive, config.limits.min_free_mb)
    yield from (Result("settings", "warning", each) for each in config.warnings)
    owner = _nearest(archive.ledger).stat() if archive.has_ledger() else None
    user = owner.st_uid if owner else os.geteuid()
    yield _folder("archive", archive.root, user)
    yield from _space(archive, config)
    if archive.root.is_dir():
        yield from _state(archive)
    if isinstance(config.packs, Path):
        yield _folder("packs", config.packs, user)
    elif config.packs:
        yield _bucket(config.packs)
    ports = {"port": (config.host, config.port), "http_port": (config.http_host, config.http_port)}
    for key, (host, port) in ports.items():
        if port and not (archive.root.is_dir() and archive.is_served()):
            yield _port(key, host, port)
    tables = {"tls": config.tls} | {each.name: each.tls for each in config.targets}
    for name, tls in tables.items():
        yield from _certificates(name, tls) if tls else ()
    secrets = [each.key for each in tables.values() if each]
    for file in filter(None, [*secrets, *(each.credentials for each in config.targets)]):
        with suppress(OSError):
            if file.stat().st_mode & stat.S_IROTH:
                yield Result(str(file), "warning", "every user can read it; run chmod o-r on it")


def expiry(subject: str, what: str, certificate: x509.Certificate) -> Result:
    now, end = datetime.now(UTC), certificate.not_valid_after_utc
    if certificate.not_valid_before_utc > now:
        return Result(subject, "error", f"{what} is not valid yet; check this machine's clock")
    if end <= now:
        return Result(subject, "error", f"{what} expired on {end:%Y-%m-%d}; renew it")
    if (days := (end - now).days) < _NOTICE_DAYS:
        return Result(subject, "warning", f"{what} expires in {counted(days, 'day')}; renew it")
    return Result(subject, "ok", f"{what} is valid until {end:%Y-%m-%d}")


def _certificates(name: str, tls: Tls) -> Iterator[Result]:
    """A file that cannot be loaded is reported with the settings."""
    for file in filter(None, (tls.certificate, tls.ca)):
        with suppress(OSError, ValueError):
            found = x509.load_pem_x509_certificates(file.read_bytes())
            # A chain needs each of its certificates, and a list of authorities only one.
            choose = max if file == tls.ca else min
            yield expiry(name, file.name, choose(found, key=lambda e: e.not_valid_after_utc))


def _folder(subject: str, folder: Path, user: int) -> Result:
    holder = _nearest(folder)
    if not holder.is_dir():
        return Result(subject, "error", f"{holder} is a file; give a folder")
    if not _may_write(holder, user):
        fix = "change its owner, or mount it writable"
        return Result(subject, "error", f"user {_name(user)} cannot write {holder}; {fix}")
    if holder != folder.absolute():
        return Result(subject, "warning", f"{folder} does not exist; the node will make it")
    return Result(subject, "ok", f"user {_name(user)} can write {folder}")


def _bucket(place: S3Path) -> Result:
    try:
        next(place.glob("*"), None)
    except StoreError as error:
        return Result("packs", "error", str(error))
    return Result("packs", "ok", f"{place} can be listed. Writing there was not tried")


def _space(archive: Archive, config: Config) -> Iterator[Result]:
    disk = Archive(_nearest(archive.root), config.limits.min_free_mb)
    free = f"{size(disk.free_bytes())} free, {disk.used_percent():.0f}% used"
    if disk.has_room():
        yield Result("disk", "ok", free)
    else:
        yield Result("disk", "error", f"{free}, so the node refuses images; free some space")
    if (kind := _file_system(disk.root)).startswith(_NETWORK_FILE_SYSTEMS):
        yield Result("disk", "error", f"the ledger is not safe on {kind}; use a local disk")


def _state(archive: Archive) -> Iterator[Result]:
    """Only the top two levels, so that it is quick on a large archive."""
    if not (state := archive.ledger.parent).is_dir():
        return
    user = state.stat().st_uid
    paths = (*archive.root.glob("[0-9]*"), *state.glob("*"), *state.glob("*/*"))
    if foreign := [each for each in paths if not _may_write(each, user)]:
        text = f"user {_name(user)} cannot write {counted(len(foreign), 'path')}, such as "
        fix = f"run chown -R {_name(user)}: {archive.root}"
        yield Result("owners", "error", f"{text}{foreign[0]}; {fix}")
    else:
        yield Result("owners", "ok", f"the node's files belong to user {_name(user)}")
    if fault := ledger_fault(archive):
        yield Result("ledger", "error", f"{fault.sentence}; run `daic check --repair`")


def _port(key: str, host: str, port: int) -> Result:
    try:
        family = socket.getaddrinfo(host, port)[0][0]
        socket.create_server((host, port), family=family).close()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        why = os.strerror(number) if number > 0 else "no such host"
        return Result(key, "error", f"cannot listen on {host} port {port} ({why}); change it")
    return Result(key, "ok", f"{host} port {port} is free")


def _may_write(path: Path, user: int) -> bool:
    """For another user it goes by the mode, so it does not see access control lists."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return True  # A running node has moved it.
    if user in (os.geteuid(), 0):
        return os.access(path, os.W_OK) or not path.exists()
    if status.st_uid == user:
        return bool(status.st_mode & stat.S_IWUSR)
    groups = []
    with suppress(KeyError):
        groups = os.getgrouplist((entry := pwd.getpwuid(user)).pw_name, entry.pw_gid)
    return bool(status.st_mode & (stat.S_IWGRP if status.st_gid in groups else stat.S_IWOTH))


def _nearest(path: Path) -> Path:
    """Itself, or the nearest folder above it that exists."""
    return next(each for each in (path.absolute(), *path.absolute().parents) if each.exists())


def _file_system(folder: Path) -> str:
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in Path("/proc/self/mounts").read_text().splitlines()]
        above = [each for each in reversed(mounts) if folder.resolve().is_relative_to(each[0])]
        return max(above, key=lambda each: len(each[0]), default=["", ""])[1]
    return ""


def _name(user: int) -> str:
    try:
        return pwd.getpwuid(user).pw_name
    except KeyError:
        return str(user)
