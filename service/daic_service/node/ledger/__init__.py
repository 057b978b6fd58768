"""The node's record of every object. All of the node's SQL is in this package."""

import json
from contextlib import AbstractContextManager
from pathlib import Path

from daic_service.node.ledger.connection import Connection
from daic_service.node.ledger.deliveries import Deliveries
from daic_service.node.ledger.erasing import Erasing
from daic_service.node.ledger.figures import Figures
from daic_service.node.ledger.flags import Flags
from daic_service.node.ledger.inventory import Inventory
from daic_service.node.ledger.objects import Objects
from daic_service.node.ledger.pages import Pages
from daic_service.node.ledger.records import Route
from daic_service.node.ledger.requests import Requests
from daic_service.node.ledger.studies import Studies


class Ledger:
    """Threads share one. Each change is on disk when its call, or its transaction, returns."""

    def __init__(self, path: Path) -> None:
        self._db = Connection(path)
        #: Held, it makes a change to the ledger and to files look like one to other threads.
        self.lock = self._db.lock
        self.objects = Objects(self._db)
        self.deliveries = Deliveries(self._db)
        self.erasing = Erasing(self._db)
        self.requests = Requests(self._db)
        self.figures = Figures(self._db)
        self.flags = Flags(self._db)
        self.inventory = Inventory(self._db)
        self.studies = Studies(self._db)
        self.pages = Pages(self._db)

    def close(self) -> None:
        self._db.close()

    def transaction(self) -> AbstractContextManager[None]:
        """It also shuts out other processes, such as `daic restore`."""
        return self._db.transaction()

    def changes(self) -> int:
        """The number of rows that this connection has changed."""
        return self._db.changes()

    def setting(self, key: str) -> str | None:
        """How the node was last started."""
        return self._db.setting(key)

    def routes(self) -> list[Route]:
        """The destinations that the node last had."""
        if listed := self.setting("destinations"):
            return [Route(**each) for each in json.loads(listed)]
        return [Route("forward", address) for address in filter(None, [self.setting("forward")])]

    def record_settings(self, **settings: str | None) -> None:
        for pair in settings.items():
            self._db.run("INSERT OR REPLACE INTO node VALUES (?, ?)", *pair)
