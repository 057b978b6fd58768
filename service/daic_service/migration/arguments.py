"""What the command line asked for, checked, and the connections that it names."""

import os
import re
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from pydantic import ByteSize, TypeAdapter

from daic.errors import UsageError
from daic.policy.schema import Policy
from daic.runtime.files import real
from daic.runtime.settings import read_text
from daic_service.files.envelope import Decoder
from daic_service.migration.selection import Selection
from daic_service.migration.state import State, is_state
from daic_service.net.addresses import (
    Caller,
    Peer,
    Service,
    Tls,
    check_title,
    parse_address,
    parse_peer,
)
from daic_service.net.credentials import Credentials
from daic_service.net.retry import Retry
from daic_service.pacs.backends import pacs_at
from daic_service.pacs.interface import Pacs
from daic_service.pacs.query import day_of
from daic_service.replacement.quota import parse_quota

IN_PLACE = "in place"


@dataclass(frozen=True)
class End:
    """One side of a migration."""

    address: Peer | Service | Path
    caller: Caller

    def pacs(self, decoder: Decoder, listen: tuple[str, int] | None = None) -> Pacs:
        return pacs_at(self.address, self.caller, decoder, listen)


def end(
    text: str,
    role: str,
    title: str,
    credentials: Path | None,
    tls: Tls,
    *,
    dimse_tls: bool,
    retry: Retry | None = None,
) -> End:
    """`role` is SOURCE or DESTINATION. Only a destination can be a folder."""
    is_folder = "://" not in text and not re.fullmatch(r"[^/]*@[^/]*|[\w.-]+:\d+(/.*)?", text)
    try:
        address = Path(text).absolute() if is_folder and role != "SOURCE" else parse_address(text)
        title = check_title(title)
    except ValueError as error:
        forms = (
            "; a server's URL starts with orthanc+ or dicomweb+, and `daic compress` reads folders"
        )
        raise UsageError(f"{role}: {error}{forms * ('://' not in text)}") from None
    variable = f"DAIC_{role}_CREDENTIALS"
    login = Credentials.in_file(credentials) if credentials else None
    if not login and os.environ.get(variable):
        login = Credentials(variable, lambda: os.environ[variable])
    secured = isinstance(address, Service) or dimse_tls
    context = tls.context("TLS") if secured else None
    return End(address, Caller(title, context, login, retry=retry or Retry()))


def check_replaceable(source: End) -> None:
    if not (isinstance(source.address, Service) and source.address.kind == "orthanc"):
        kind = "DIMSE" if isinstance(source.address, Peer) else "DICOMweb"
        raise UsageError(
            f"--replace must delete, and {kind} has no way to; give an Orthanc as "
            "orthanc+http://HOST:PORT, or copy with --to"
        )


def check_apart(source: End, destination: End, state: Path | None) -> None:
    if source.address == destination.address:
        raise UsageError(
            "--to is the source itself, which would store every image twice; use --replace"
        )
    if isinstance(folder := destination.address, Path):
        if folder.exists() and not folder.is_dir():
            raise UsageError(f"{folder} is a file; --to takes a folder or a server")
        if state and real(folder).is_relative_to(real(state)):
            raise UsageError("--to must be outside the --state folder")


def bind(state: State, source: End, destination: End | None, *, moved: bool, dry_run: bool) -> None:
    """A state folder describes one migration, and would mislead another."""
    now = {
        "source": str(source.address),
        "to": str(destination.address) if destination else IN_PLACE,
    }
    before = state.settings()
    if not now.items() <= before.items() and next(state.studies(), None):
        same_job = (before.get("to") == IN_PLACE) == (destination is None)
        if not (moved and same_job):
            fix = ", or add --moved if that same server now has this address" * same_job
            raise UsageError(
                f"{state.root} belongs to a migration of {before.get('source')}, to "
                f"{before.get('to')}; give another --state{fix}"
            )
        now["largest"] = now["largest_uncompressed"] = "0"  # The new server may have another quota.
    if not dry_run:
        state.remember(**now)


def check_senders(source: End, policy: Policy) -> None:
    known = isinstance(source.address, Service) and source.address.kind == "orthanc"
    for rule in (each for each in policy.rules if each.match.sender and not known):
        raise UsageError(
            f"the rule '{rule.name}' tests the sender, which only Orthanc's REST interface tells; "
            "give the source as orthanc+http://HOST:PORT, or match on something else"
        )


def quota(text: str | None) -> int | None:
    try:
        return None if text is None else parse_quota(text)
    except ValueError as error:
        raise UsageError(f"--quota: {error}") from None


def byte_count(text: str | None) -> int | None:
    try:
        return None if text is None else max(TypeAdapter(ByteSize).validate_python(text.strip()), 1)
    except ValueError:
        raise UsageError("write --max-bytes as a size, such as 50GB") from None


def replaced_in(folder: Path | None) -> State:
    if not (folder and is_state(folder)):
        raise UsageError(f"{folder} holds no migration; give the --state that --replace used")
    if (state := State(folder)).settings().get("to") != IN_PLACE:
        state.close()
        raise UsageError("that migration only copied, so its source has nothing to undo or purge")
    return state


def listen_address(text: str | None) -> tuple[str, int] | None:
    try:
        return parse_peer(f"A@{text}")[1:] if text else None
    except ValueError:
        raise UsageError("write --move-to as HOST:PORT, an address of this machine") from None


def selection(
    since: str | None,
    until: str | None,
    older_than: int | None,
    modalities: list[str],
    uids: list[str],
    uid_file: Path | None,
) -> Selection:
    first, last = _day(since, "--since"), _day(until, "--until")
    if older_than is not None:
        last = min(last or date.max, date.today() - timedelta(older_than))
    if first and last and first > last:
        raise UsageError(f"no study can be from {first} or later, and {last} or earlier")
    listed = [_uid(each, "--study") for each in uids] + (_uids_in(uid_file) if uid_file else [])
    if not all(re.search(r"\w", each) for each in modalities):
        raise UsageError("--modality is empty; name one, such as CT, or leave it out to take all")
    words = (word for each in modalities for word in re.findall(r"\w+", each.upper()))
    return Selection(first, last, tuple(words), frozenset(listed))


def _day(text: str | None, flag: str) -> date | None:
    if text is not None and not day_of(text):
        raise UsageError(f"write {flag} as YYYY-MM-DD")
    return day_of(text)


def _uid(text: str, where: str) -> str:
    """The value is not quoted, since it may be a patient's ID."""
    if not re.fullmatch(r"[0-9]+(\.[0-9]+)*", text := text.strip().strip("\"'")):
        raise UsageError(f"{where} must be one Study Instance UID alone: only digits and dots")
    return text


def _uids_in(file: Path) -> list[str]:
    lines = [
        (n, line.strip(" \t,;\xa0"))
        for n, line in enumerate(read_text(file, UsageError).splitlines(), 1)
    ]
    lines = [(n, line) for n, line in lines if line and not line.startswith("#")]
    if lines and "uid" in lines[0][1].lower():  # A spreadsheet's heading.
        del lines[0]
    if not lines:
        raise UsageError(f"{file} lists no study; write one Study Instance UID a line")
    return [_uid(line, f"line {n} of {file}") for n, line in lines]
