"""What people have done, and so what they may expect. Nothing here comes from daic's records."""

from dataclasses import dataclass, field

from tests.simulation.images import STUDIES, Header, Seen, Slice, first_header, read


@dataclass
class Fact:
    """About one image that has been acknowledged."""

    #: The newest that a person gave it. There are two while a sender's word is on its way.
    headers: set[Header]
    deleted: bool = False
    #: True once damage, or a quota that nobody could know, has taken its last copy.
    ruined: bool = False
    #: True until its exact pixels are rightly purged, or their last copy is damaged.
    exact: bool = True
    #: True if daic was killed when it could rightly purge it, and so may yet finish doing that.
    purging: bool = False
    #: The headers that senders gave the node, until it has had a clear chance to deliver them.
    owed: set[Header] = field(default_factory=set)
    #: True if a person has put a second copy in the PACS, and daic has not yet been at work on it.
    sent_twice: bool = False
    labelled: bool = False
    #: True once daic has finished a run with its result in the PACS, and so answers for it.
    replaced: bool = False


@dataclass
class Model:
    facts: dict[Slice, Fact] = field(default_factory=dict)
    #: What the hospital now calls each study's patient.
    headers: dict[str, Header] = field(
        default_factory=lambda: {e: first_header(e) for e in STUDIES}
    )
    #: The UID by which a key image refers to each image.
    keys: dict[Slice, str] = field(default_factory=dict)
    #: What has happened that daic may rightly need a person for.
    excuses: set[str] = field(default_factory=set)

    def living(self, study=None):
        return {
            one: fact
            for one, fact in self.facts.items()
            if not (fact.deleted or fact.ruined) and study in (None, one.study)
        }

    def end_purges(self):
        for fact in self.facts.values():
            fact.purging = False


class View:
    """The files that are in the PACS and on daic's disk at one moment."""

    def __init__(self, server, disk):
        self.files = server.files()
        self.pacs: dict[str, Seen] = {k: s for k, data in self.files.items() if (s := read(data))}
        self.disk: list[Seen] = [seen for data in disk if (seen := read(data))]

    def keys_of(self, one):
        return [key for key, seen in self.pacs.items() if seen.slice == one]

    def in_pacs(self, one):
        return [seen for seen in self.pacs.values() if seen.slice == one]

    def on_disk(self, one):
        return [seen for seen in self.disk if seen.slice == one]

    def has_exact(self, one):
        return any(each.pixels == "exact" for each in self.in_pacs(one) + self.on_disk(one))

    def __str__(self):
        return f"PACS: {list(self.pacs.values())}\ndisk: {self.disk}"
