"""What daic asks of a PACS: list, fetch, store and withdraw.

A look-up has three answers. Present and absent are return values. Unknown is an exception from
`net.errors`, so that no caller can take it for absent.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from daic_service.files.envelope import PLAIN, Envelope
from daic_service.net.errors import RefusedError
from daic_service.net.retry import Retry
from daic_service.pacs import rejection_note
from daic_service.pacs.query import Found, Query

#: It is told each transfer's bytes, and may sleep, or raise to stop the run.
Pace = Callable[[int], None]


@dataclass(frozen=True)
class Instance:
    """One instance that a PACS holds."""

    study: str
    series: str
    uid: str
    #: The PACS's own name for it. Orthanc can hold one UID under two patients.
    key: str = ""
    sop_class: str = field(default="", compare=False)


@dataclass(frozen=True)
class Storage:
    """How full a PACS is. A limit is 0 if there is none, and None if it cannot be read."""

    #: Bytes on disk.
    used: int
    quota: int | None = None
    most_patients: int | None = None
    #: True if it deletes its oldest patient at a limit, and False if it refuses the upload.
    recycles: bool | None = None
    #: True if it compresses the files that it stores.
    compresses: bool = False


class Pacs(ABC):
    """One thread uses each."""

    #: True if `find` may be cut short with no sign of that.
    cuts_silently = False
    #: True if `find` is never cut short without saying so, and cannot be narrowed.
    lists_all = False
    #: True if `withdraw` removes instances at once. Otherwise it sends a rejection note.
    deletes = False
    #: False if `download` needs an association of its own for each instance.
    reads_quickly = True
    #: Whether it accepted Storage Commitment when it was last reached.
    offers_commitment = False
    #: The caller sets this if it will change nothing there, so that an older answer will do.
    only_read = False

    @cached_property
    def retry(self) -> Retry:
        """Its methods use this by themselves, except where they say otherwise."""
        return Retry(attempts=1)

    # List.

    @abstractmethod
    def find(self, query: Query) -> Iterator[Found]:
        """Studies. Raises CutShortError at the end, if the server says that there are more.

        If it breaks off, the caller must retry it.
        """

    def study_of_each_object(self, query: Query) -> Iterator[str]:
        """Where instances can be searched for directly, that may have another limit."""
        return iter(())

    @abstractmethod
    def look(self, study: str) -> Found | None:
        """As it is now, with its modalities and, if they can be had, its count."""

    @abstractmethod
    def instances(self, study: str) -> list[Instance]:
        """All that it holds of a study."""

    def locate(self, study: str, series: str, uid: str) -> list[Instance]:
        """What it holds under one SOP Instance UID."""
        return [each for each in self.instances(study) if each.uid == uid]

    # Fetch.

    @abstractmethod
    def fetch(self, study: str, folder: Path, pace: Pace) -> dict[Path, Instance]:
        """Every instance, in the syntax that it is stored in, as files of any name.

        A PACS that sends them one by one also tells which instance each file is.
        """

    @abstractmethod
    def download(self, instance: Instance, folder: Path) -> Path | None:
        """As it is stored, under a fresh name, and not synced. None if it is absent."""

    # Store.

    @abstractmethod
    def store(
        self, envelope: Envelope, upcoming: Sequence[Envelope] = (), *, plain: bool = False
    ) -> None:
        """Returns once it is stored. `plain` asks for it to go uncompressed, if that is taken."""

    def deliver(self, envelope: Envelope, upcoming: Sequence[Envelope] = ()) -> None:
        """As `store`, and again decoded if it is refused: some accept what they cannot read."""
        try:
            self.store(envelope, upcoming)
        except RefusedError as error:
            if error.passing or envelope.syntax in PLAIN:
                raise
            self.store(envelope, upcoming, plain=True)

    # Withdraw.

    def withdraw(self, instances: Sequence[Instance], sibling: Envelope, *, exact: bool) -> None:
        """Instances of one series. `sibling` is any file of that series.

        An exact instance must be able to return, if it is restored. A deletion is never retried
        here, since the instance must be compared again first.
        """
        uids = [(each.sop_class or sibling.sop_class, each.uid) for each in instances]
        title = rejection_note.EXPIRED if exact else rejection_note.QUALITY
        with rejection_note.written(sibling.file, instances[0].series, uids, title) as note:
            self.store(Envelope.of(note))

    def copy_notes(self, old: Instance, new: Instance) -> None:  # noqa: B027 - most keep none
        """Whatever people and plugins have attached to an instance, outside its data set."""

    # What only some can tell.

    def sender(self, instance: Instance) -> str | None:
        """The AE title that it came from. Empty if it did not come by DIMSE."""
        return None

    def size_on_disk(self, instance: Instance) -> int | None:
        return None

    def storage(self) -> Storage | None:
        return None

    def patients(self) -> frozenset[str]:
        """The PACS's own names for them, which show no patient's ID."""
        return frozenset()

    def jobs(self) -> dict[str, bool]:
        """What it does in the background, such as forwarding, and whether each is still running."""
        return {}

    def check(self, *, may_delete: bool) -> None:  # noqa: B027 - most cannot be asked
        """Shows a wrong address or login before any work is done."""

    def ping(self) -> None:  # noqa: B027 - a folder is always there
        """Raises if it is down."""

    def close(self) -> None:  # noqa: B027 - most have nothing to close
        """Ends its connections. It can be used again afterwards."""
