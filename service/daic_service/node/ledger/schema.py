"""The ledger's tables. docs/formats.md describes the format."""

import json

from daic.pipeline.released_reasons import code_of
from daic.runtime.database import Schema
from daic.runtime.formats import Format
from daic_service.node.ledger.decisions import QUOTED_COLUMNS, shortened, whole

#: Objects to a record file. It is a part of the format. The node's own tables have a page too.
PAGE_SIZE, NODE_PAGE = 64, -1


def _count(row: str, sign: str) -> str:
    return f"""
    INSERT INTO totals SELECT {row}.action, {row}.reason, {sign}1, {sign}{row}.bytes_in,
        {sign}({row}.bytes_out
            + CASE {row}.state WHEN 'restored' THEN {row}.original_bytes ELSE 0 END),
        {sign}coalesce({row}.bytes_out - {row}.shadow_bytes, 0),
        {sign}CASE {row}.original WHEN 'kept' THEN {row}.original_bytes ELSE 0 END
    WHERE {row}.state != 'waiting'
    ON CONFLICT (action, reason) DO UPDATE SET objects = objects + excluded.objects,
        bytes_in = bytes_in + excluded.bytes_in, bytes_out = bytes_out + excluded.bytes_out,
        shadow_saving = shadow_saving + excluded.shadow_saving,
        original_bytes = original_bytes + excluded.original_bytes;"""


def _watch(table: str, page: str, update: str = "UPDATE") -> str:
    """Triggers that list the page of each row that changes."""

    def note(row: str) -> str:
        return (
            f"INSERT INTO changed VALUES ({page.replace('ROW', row)}, 0) "
            "ON CONFLICT (page) DO UPDATE SET taken = 0 WHERE taken;"
        )

    return f"""
CREATE TRIGGER {table}_inserted AFTER INSERT ON {table} BEGIN {note("NEW")} END;
CREATE TRIGGER {table}_updated AFTER {update} ON {table} BEGIN {note("OLD")} {note("NEW")} END;
CREATE TRIGGER {table}_deleted AFTER DELETE ON {table} BEGIN {note("OLD")} END;"""


#: What the trigger `count` keeps up, from nothing.
RECOUNT = """
INSERT INTO totals SELECT action, reason, count(*), sum(bytes_in),
    sum(bytes_out + CASE state WHEN 'restored' THEN original_bytes ELSE 0 END),
    sum(coalesce(bytes_out - shadow_bytes, 0)),
    sum(CASE original WHEN 'kept' THEN original_bytes ELSE 0 END)
FROM objects WHERE state != 'waiting' GROUP BY action, reason"""
_TABLES = f"""
CREATE TABLE objects (
    id INTEGER PRIMARY KEY,
    state TEXT NOT NULL CHECK (state IN ('waiting', 'archived', 'restored')),
    flag TEXT,
    -- As received. The checksum covers the transfer syntax and the data set.
    source_sha256 TEXT NOT NULL UNIQUE,
    received_at REAL NOT NULL, sender TEXT NOT NULL, bytes_in INTEGER NOT NULL,
    study_uid TEXT NOT NULL, series_uid TEXT NOT NULL, source_uid TEXT NOT NULL,
    next_try REAL NOT NULL DEFAULT 0,
    -- As archived. While the object waits, a path is only a claim on that name.
    path TEXT, result_uid TEXT, result_sha256 TEXT, bytes_out INTEGER, archived_at REAL,
    action TEXT, reason TEXT, policy TEXT, model TEXT, verdict TEXT, decision TEXT,
    shadow_bytes INTEGER,
    -- The original of a lossy result.
    original TEXT CHECK (original IN ('kept', 'purged', 'restored')),
    original_sha256 TEXT, original_bytes INTEGER, kept_at REAL, restored_path TEXT,
    wanted INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX by_source ON objects (source_uid);
CREATE INDEX by_result ON objects (result_uid);
CREATE INDEX by_study ON objects (study_uid);
CREATE INDEX by_series ON objects (series_uid);
CREATE INDEX by_time ON objects (archived_at);
CREATE INDEX waiting ON objects (study_uid, received_at) WHERE state = 'waiting';
CREATE INDEX kept ON objects (kept_at) WHERE original = 'kept';
CREATE INDEX wanted ON objects (id) WHERE wanted;
CREATE INDEX flagged ON objects (id) WHERE flag IS NOT NULL;

CREATE TABLE referenced (uid TEXT PRIMARY KEY) WITHOUT ROWID;

CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    object INTEGER NOT NULL REFERENCES objects, path TEXT NOT NULL, sha256 TEXT NOT NULL,
    queued_at REAL NOT NULL, next_try REAL NOT NULL DEFAULT 0,
    attempts INTEGER NOT NULL DEFAULT 0, error TEXT,
    delivered_at REAL, destination TEXT
);
CREATE INDEX by_object ON deliveries (object);
CREATE INDEX queued ON deliveries (next_try, id) WHERE delivered_at IS NULL;

-- Kept up by the trigger, so that the status of a large archive costs nothing to read.
CREATE TABLE totals (
    action TEXT, reason TEXT, objects INTEGER, bytes_in INTEGER, bytes_out INTEGER,
    shadow_saving INTEGER, original_bytes INTEGER, PRIMARY KEY (action, reason)
) WITHOUT ROWID;
CREATE TRIGGER count AFTER UPDATE OF state, original ON objects
BEGIN {_count("OLD", "-")} {_count("NEW", "+")} END;

-- How the node was last started, for commands that run beside it.
CREATE TABLE node (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID
"""
_VERSION_2 = """
ALTER TABLE objects ADD COLUMN frame_uid TEXT NOT NULL DEFAULT '';
CREATE INDEX by_frame ON objects (frame_uid) WHERE state = 'archived' AND action = 'lossy';

CREATE TABLE rules (name TEXT PRIMARY KEY, objects INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO rules SELECT rule_of(decision) AS name, count(*) FROM objects
    WHERE decision LIKE '%"rule":%' GROUP BY name HAVING name IS NOT NULL;

ALTER TABLE objects ADD COLUMN sop_class TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN accession TEXT;
ALTER TABLE objects ADD COLUMN routes TEXT NOT NULL DEFAULT '[]';
ALTER TABLE objects ADD COLUMN review_on TEXT;
ALTER TABLE objects ADD COLUMN committed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN settled_at REAL;
ALTER TABLE objects ADD COLUMN pruned_at REAL;
ALTER TABLE objects ADD COLUMN pack TEXT;
ALTER TABLE objects ADD COLUMN restore_codec TEXT;
UPDATE objects SET review_on = review_of(decision)
    WHERE decision LIKE '%"review_on":%' AND action != 'lossy';
UPDATE objects SET settled_at =
    (SELECT max(delivered_at) FROM deliveries WHERE object = objects.id);
CREATE INDEX by_accession ON objects (accession);
CREATE INDEX to_review ON objects (review_on) WHERE review_on IS NOT NULL;
CREATE INDEX to_prune ON objects (settled_at) WHERE settled_at IS NOT NULL;
CREATE TABLE urgent (study_uid TEXT PRIMARY KEY) WITHOUT ROWID;
-- Files that a change under way may leave behind. Whichever the ledger does not name is removed.
CREATE TABLE strays (object INTEGER NOT NULL, path TEXT NOT NULL);

ALTER TABLE deliveries ADD COLUMN target TEXT NOT NULL DEFAULT 'forward';
ALTER TABLE deliveries ADD COLUMN kind TEXT NOT NULL DEFAULT 'result';
ALTER TABLE deliveries ADD COLUMN uid TEXT NOT NULL DEFAULT '';
ALTER TABLE deliveries ADD COLUMN urgent INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN there INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN failures INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN stopped TEXT;
ALTER TABLE deliveries ADD COLUMN commitment TEXT;
ALTER TABLE deliveries ADD COLUMN transaction_uid TEXT;
UPDATE deliveries SET there = delivered_at IS NOT NULL OR attempts > 0, uid = (
    SELECT CASE deliveries.path WHEN restored_path THEN source_uid ELSE coalesce(result_uid, '') END
    FROM objects WHERE id = object
);
CREATE INDEX due ON deliveries (target, urgent DESC, next_try, id)
    WHERE delivered_at IS NULL AND stopped IS NULL;
CREATE INDEX uncommitted ON deliveries (target, next_try) WHERE commitment = 'awaited';
CREATE TABLE targets (
    name TEXT PRIMARY KEY, error TEXT, next_try REAL NOT NULL DEFAULT 0, delivered_at REAL,
    commits INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;

-- Requests for Storage Commitment that the node has yet to answer.
CREATE TABLE requests (
    transaction_uid TEXT PRIMARY KEY, sender TEXT NOT NULL, wanted TEXT NOT NULL,
    received_at REAL NOT NULL, next_try REAL NOT NULL DEFAULT 0, error TEXT
) WITHOUT ROWID
"""
_VERSION_3 = """
ALTER TABLE objects ADD COLUMN flag_code TEXT;
ALTER TABLE objects ADD COLUMN asked INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN promised_to TEXT NOT NULL DEFAULT '[]';
ALTER TABLE objects ADD COLUMN acquisition TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN patient TEXT;
ALTER TABLE objects ADD COLUMN modality TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN study_date TEXT NOT NULL DEFAULT '';
ALTER TABLE objects ADD COLUMN rejected INTEGER NOT NULL DEFAULT 0;
ALTER TABLE objects ADD COLUMN corrected TEXT;

ALTER TABLE deliveries ADD COLUMN replaces INTEGER NOT NULL DEFAULT 0;
ALTER TABLE deliveries ADD COLUMN asked TEXT;
UPDATE deliveries SET replaces = 1 WHERE delivered_at IS NULL AND kind != 'original' AND EXISTS (
    SELECT 1 FROM deliveries AS d WHERE d.object = deliveries.object AND d.there
    AND d.target = deliveries.target AND d.id < deliveries.id
    AND (d.uid != deliveries.uid OR deliveries.kind = 'withdrawal')
);
CREATE INDEX replacing ON deliveries (object) WHERE replaces AND delivered_at IS NULL
"""
_IN_OUTBOX = "path GLOB '.daic/outbox/*'"
_POST = "BEGIN INSERT INTO posted VALUES (NEW.path) ON CONFLICT (path) DO NOTHING; END"
_VERSION_3_RECOVERY = f"""
-- It goes up each time that record files are written. The file `generation` has it too.
CREATE TABLE generation (number INTEGER NOT NULL);
INSERT INTO generation VALUES (0);

ALTER TABLE referenced ADD COLUMN page INTEGER NOT NULL DEFAULT 0;
UPDATE referenced
    SET page = abs(random() % (SELECT coalesce(max(id), 0) / {PAGE_SIZE} + 1 FROM objects));
CREATE INDEX by_page ON referenced (page);

-- The pages whose record files are out of date. `taken` is 1 while one is being written.
CREATE TABLE changed (page INTEGER PRIMARY KEY, taken INTEGER NOT NULL);
WITH RECURSIVE pages (page) AS (
    SELECT {NODE_PAGE} UNION ALL
    SELECT page + 1 FROM pages WHERE page < (SELECT max(id) / {PAGE_SIZE} FROM objects)
) INSERT INTO changed SELECT page, 0 FROM pages;
{_watch("objects", f"ROW.id / {PAGE_SIZE}")}
{_watch("deliveries", f"ROW.object / {PAGE_SIZE}")}
{_watch("referenced", "ROW.page")}
{_watch("node", str(NODE_PAGE))}
{_watch("targets", str(NODE_PAGE), "UPDATE OF commits")}
{_watch("requests", str(NODE_PAGE))}
{_watch("rules", str(NODE_PAGE))}

-- The files that the ledger has put in the outbox, until it has removed them.
CREATE TABLE posted (path TEXT PRIMARY KEY) WITHOUT ROWID;
INSERT INTO posted SELECT DISTINCT path FROM deliveries WHERE {_IN_OUTBOX};
CREATE TRIGGER post AFTER INSERT ON deliveries WHEN NEW.{_IN_OUTBOX} {_POST};
CREATE TRIGGER repost AFTER UPDATE OF path ON deliveries WHEN NEW.{_IN_OUTBOX} {_POST};

-- Earlier formats had only the sentence.
UPDATE objects SET flag_code = CASE
    WHEN flag LIKE 'an object with the same UID%' THEN 'uid_conflict'
    WHEN flag LIKE 'it is safe in the spool%' THEN 'not_archived'
    WHEN flag LIKE 'its series must keep its UIDs%' THEN 'broken_reference'
    WHEN flag LIKE 'its original is missing%' THEN 'original_damaged'
    WHEN flag LIKE 'its result is missing%' OR flag LIKE 'its file in the archive is missing%'
        THEN 'result_damaged'
    ELSE code_of(reason) END
WHERE flag IS NOT NULL
"""


def _queue_of(row: str) -> str:
    """The state under which `queues` counts a delivery. It is NULL for one that needs no more."""
    return f"""CASE WHEN {row}.delivered_at IS NULL
        THEN nullif(coalesce({row}.stopped, 'queued'), 'cancelled')
        WHEN {row}.commitment = 'awaited' THEN 'uncommitted' END"""


def _tally(row: str, sign: str) -> str:
    return f"""
    INSERT INTO queues SELECT {row}.target, {_queue_of(row)}, {sign}1 WHERE {_queue_of(row)} NOTNULL
    ON CONFLICT (target, state) DO UPDATE SET objects = objects + excluded.objects;"""


#: What the triggers on `deliveries` keep up, from nothing.
RECOUNT_QUEUES = f"""
INSERT INTO queues SELECT target, {_queue_of("deliveries")} AS state, count(*) FROM deliveries
WHERE state NOTNULL GROUP BY target, state"""
#: Each is the condition of a partial index, which a query must repeat to use it.
MOVING = "delivered_at IS NULL AND stopped IS NULL"
NEEDS_OUTBOX = f"""{_IN_OUTBOX}
AND (delivered_at IS NULL AND stopped IS NOT 'cancelled' OR commitment = 'awaited')"""
# Deferred deliveries wait for years, so nothing that runs often may read through them.
_VERSION_3_SCALE = f"""
CREATE TABLE queues (
    target TEXT, state TEXT, objects INTEGER NOT NULL, PRIMARY KEY (target, state)
) WITHOUT ROWID;
{RECOUNT_QUEUES};
CREATE TRIGGER enqueue AFTER INSERT ON deliveries BEGIN {_tally("NEW", "+")} END;
CREATE TRIGGER requeue AFTER UPDATE OF target, delivered_at, stopped, commitment ON deliveries
BEGIN {_tally("OLD", "-")} {_tally("NEW", "+")} END;
CREATE TRIGGER dequeue AFTER DELETE ON deliveries BEGIN {_tally("OLD", "-")} END;
CREATE INDEX oldest_queued ON deliveries (target, queued_at) WHERE {MOVING};
CREATE INDEX oldest_uncommitted ON deliveries (target, queued_at) WHERE commitment = 'awaited';
CREATE INDEX by_transaction ON deliveries (transaction_uid) WHERE commitment = 'awaited';
CREATE INDEX failing ON deliveries (error) WHERE {MOVING} AND error IS NOT NULL;
CREATE INDEX held ON deliveries (id) WHERE delivered_at IS NULL AND stopped = 'held';
CREATE INDEX in_outbox ON deliveries (id) WHERE {NEEDS_OUTBOX};

-- Each study, with the ID of the last object that came for it.
CREATE TABLE studies (study_uid TEXT PRIMARY KEY, newest INTEGER NOT NULL) WITHOUT ROWID;
INSERT INTO studies SELECT study_uid, max(id) FROM objects GROUP BY study_uid;
CREATE INDEX by_newest ON studies (newest);
CREATE TRIGGER study_grows AFTER INSERT ON objects BEGIN
    INSERT INTO studies VALUES (NEW.study_uid, NEW.id)
    ON CONFLICT (study_uid) DO UPDATE SET newest = max(newest, excluded.newest);
END;
CREATE TRIGGER study_shrinks AFTER DELETE ON objects BEGIN
    DELETE FROM studies WHERE study_uid = OLD.study_uid;
    INSERT INTO studies SELECT study_uid, id FROM objects WHERE study_uid = OLD.study_uid
        ORDER BY id DESC LIMIT 1;
END
"""
# It comes last, since the scripts above know the table as `objects`. A new column goes in the view.
_VERSION_3_SIZE = f"""
ALTER TABLE objects RENAME TO instances;
ALTER TABLE instances RENAME COLUMN decision TO short_decision;
UPDATE instances SET short_decision = {shortened("short_decision")};
-- A decision must not change with the columns that it quotes. Its whole text is a short form too.
CREATE TRIGGER unquote AFTER UPDATE OF {QUOTED_COLUMNS} ON instances
WHEN NEW.short_decision = OLD.short_decision BEGIN
    UPDATE instances SET short_decision = {whole("short_decision", "OLD.")} WHERE id = NEW.id;
END;
CREATE VIEW objects AS SELECT
    id, state, flag, source_sha256, received_at, sender, bytes_in, study_uid, series_uid,
    source_uid, next_try, path, result_uid, result_sha256, bytes_out, archived_at, action, reason,
    policy, model, verdict, {whole("short_decision")} AS decision,
    shadow_bytes, original, original_sha256, original_bytes, kept_at, restored_path, wanted,
    frame_uid, sop_class, accession, routes, review_on, committed, settled_at, pruned_at, pack,
    restore_codec, flag_code, asked, promised_to, acquisition, patient, modality, study_date,
    rejected, corrected
FROM instances
"""
SCHEMA = Schema(
    Format(
        "ledger",
        (_VERSION_2, f"{_VERSION_3};{_VERSION_3_RECOVERY};{_VERSION_3_SCALE};{_VERSION_3_SIZE}"),
    ),
    b"DLGR",
    _TABLES,
    {
        "rule_of": lambda decision: json.loads(decision).get("rule"),
        "review_of": lambda decision: json.loads(decision).get("review_on"),
        "code_of": lambda reason: code_of(reason).value,
    },
)
