"""Everything around daic in one history: the PACS, the disk, the people and the model."""

import io
import shutil
import tempfile
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from typer import Exit

from daic.errors import DaicError
from daic_service.net.addresses import Peer
from tests.simulation import images
from tests.simulation.disk import Disk
from tests.simulation.faults import Killed, Line, Run
from tests.simulation.images import SLICES
from tests.simulation.model import Model, View
from tests.simulation.people import People
from tests.support.memory_pacs import MemoryPacs, MemoryServer

#: How daic can know the quota. With "roomy" it cannot, but one image more than ever before fits.
KNOWLEDGE = ("hidden", "shown", "stated", "roomy")
LARGEST = max(len(images.acquired(e, images.first_header(e.study))) for e in SLICES) + 200
_MEMORY = Path("/dev/shm")


class World:
    def __init__(self, process, orthanc, *, overwrites, knowledge):
        """With an `OrthancServer`, that takes the place of the PACS in memory."""
        self.process, self.is_real, self.knowledge = process, bool(orthanc), knowledge
        self.server = orthanc or MemoryServer(overwrites=overwrites)
        self.server.shows_quota = knowledge == "shown"
        #: Never connected to, unless it is the real Orthanc's.
        self.address = orthanc.address if orthanc else "orthanc+http://127.0.0.1:9"
        self.folder = Path(tempfile.mkdtemp(dir=_MEMORY if _MEMORY.is_dir() else None))
        self.disk, self.model = Disk(self.folder / "daic"), Model()
        self.people = People(self.model, self.server)
        #: What the PACS lets daic do. See `Line`.
        self.offers = {}
        #: A second PACS, which takes a node's originals and never fails.
        self.reading = MemoryServer()
        self.send_late = partial(self.people.store, late=True)
        #: Whether a key image that crosses daic's requests may name a UID that has been replaced.
        self.keys_as_acquired = True
        self.run = None
        self._steps = self._peak = 0
        process.begin(self)

    def close(self):
        self.process.close_databases()
        shutil.rmtree(self.folder)
        if self.is_real:
            self.server.clear()

    def view(self):
        return View(self.server, self.disk.dicom_files())

    @property
    def stated_quota(self):
        quota = getattr(self.server, "quota", 0)
        return (f"{quota}MB" if quota else "none") if self.knowledge == "stated" else None

    def fill(self, images_free, *, recycles):
        if not self.is_real:
            self.server.quota = self.server.used + int(images_free * LARGEST) + 1
            self.server.recycles = recycles
            self.model.excuses.add("quota")

    def damage(self, number):
        self.disk.damage(number)
        self._write_off()

    def rot(self, one):
        """A file in the PACS. The image is lost only if daic then gives up its own copy."""
        for key in () if self.is_real else self.view().keys_of(one)[:1]:
            held = self.server.held[key]
            held.data = images.damaged(held.data)
            self._write_off()
            fact = self.model.facts[one]
            fact.ruined |= not (fact.replaced or images.read(held.data).is_compressed)

    @contextmanager
    def running(self, fault):
        """Runs daic's code as its `main` would, under that fault."""
        if self.knowledge == "roomy" and not self.is_real:
            self._peak = max(self._peak, self.server.used)
            self.server.quota = self._peak + LARGEST
        self.run = run = Run(fault, self)
        self._steps += 1
        self.process.wait(1)
        with redirect_stdout(said := io.StringIO()), redirect_stderr(said), suppress(Killed):
            try:
                yield run
                run.status = run.status or 0
            except Exit as stop:
                run.status = stop.exit_code
            except DaicError as error:
                print(error)
                run.status = 2
            finally:
                self.run, run.said = None, said.getvalue()
        if run.killed:
            run.status = None

    def bury(self):
        """After a kill, once daic's code has let go of everything."""
        self.process.close_databases()
        self.disk.thaw()

    # What a `Run` and a `Line` call.

    def connect(self, address, caller, decoder, listen=None):
        if isinstance(address, Peer):
            return MemoryPacs(self.reading)
        real = self.is_real and self.process.real_pacs_at(address, caller, decoder)
        return Line(real or MemoryPacs(self.server), self, **self.offers)

    def freeze(self):
        self.disk.freeze()

    def interfere(self, fault):
        people, study = self.people, fault.study
        if fault.kind == "key image":
            first = next(each for each in SLICES if each.study == study)
            people.add_key_image(first, as_acquired=self.keys_as_acquired)
        elif fault.kind == "late image":
            self.send_late(study)
        else:
            getattr(people, fault.kind)(study)

    def delete_by_script(self, keys):
        """It is the script's loss where daic cannot look, or only makes a first delivery."""
        view = View(self.server, ())
        for key in keys:
            self.server.remove(key)
            one = view.pacs[key].slice
            is_unseen = one and self.model.facts[one].owed
            if is_unseen and (len(view.keys_of(one)) == 1 or "answers" in self.offers):
                self.model.facts[one].ruined = True
                self.model.excuses.add("deleted")

    def settled(self, found):
        """Orthanc's stamps count seconds, and a history would not wait for a study to be stable."""
        if not self.is_real:
            return found
        return replace(found, steady=True, stamp=found.stamp and f"{self._steps}")

    @contextmanager
    def upload(self, data):
        if self.is_real:
            yield
            return
        server, seen, recycled = self.server, images.read(data), len(self.server.recycled)
        is_new = not (seen and seen.slice) or self.model.facts[seen.slice].owed
        if server.quota and is_new:  # What a sender adds is not daic's growth.
            server.quota += len(data)
        before = View(server, ()) if server.quota else None
        yield
        self._peak = max(self._peak, server.used)
        if len(server.recycled) > recycled:
            self.run.recyclings += 1
            for key in before.pacs.keys() - server.held.keys():
                if one := before.pacs[key].slice:
                    self.model.facts[one].ruined = True

    def _write_off(self):
        now = self.view()
        self.model.excuses.add("damage")
        for one, fact in self.model.living().items():
            pacs, disk = ({e.pixels for e in f(one)} for f in (now.in_pacs, now.on_disk))
            # Beside a damaged file, an exact one may be an earlier version that is about to go.
            disk -= {"exact"} if {"damaged", "exact"} <= disk and "lossy" not in disk else set()
            disk -= {"exact"} if fact.purging else set()
            fact.exact &= "exact" in pacs | disk
            fact.ruined = pacs | disk <= {"damaged"}
