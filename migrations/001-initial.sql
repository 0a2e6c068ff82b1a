-- Times are milliseconds since 1970. An item with no source has the source ''.

CREATE TABLE items (
    seq     INTEGER PRIMARY KEY AUTOINCREMENT, -- order of arrival
    id      TEXT NOT NULL,
    source  TEXT NOT NULL,
    arrived INTEGER NOT NULL,
    json    TEXT NOT NULL,
    UNIQUE (id, source)
) STRICT;

-- An item's sentence embedding, as little-endian 32-bit floats, if embeddings are on.
CREATE TABLE meanings (
    item   INTEGER PRIMARY KEY, -- items.seq
    model  TEXT NOT NULL,
    vector BLOB NOT NULL
) STRICT;

-- Also the outbox for NATS: everything past the position named 'alerts' is still to be published.
CREATE TABLE alerts (
    seq     INTEGER PRIMARY KEY AUTOINCREMENT,
    item    INTEGER NOT NULL, -- items.seq
    profile TEXT NOT NULL,
    raised  INTEGER NOT NULL,
    reading TEXT,             -- what a learned model made of the item at the time, as JSON
    json    TEXT NOT NULL,
    UNIQUE (item, profile)
) STRICT;
CREATE INDEX alerts_by_profile ON alerts (profile);

-- The outbox for webhooks. A row is deleted once its destination has answered 2xx.
CREATE TABLE deliveries (
    seq         INTEGER PRIMARY KEY AUTOINCREMENT,
    alert       INTEGER NOT NULL REFERENCES alerts,
    destination TEXT NOT NULL,
    trusted     INTEGER NOT NULL, -- 1 if it came from the operator's own files
    attempts    INTEGER NOT NULL DEFAULT 0,
    queued      INTEGER NOT NULL,
    due         INTEGER,          -- NULL for a dead letter
    error       TEXT
) STRICT;
CREATE INDEX deliveries_waiting ON deliveries (destination, due) WHERE due IS NOT NULL;
CREATE INDEX deliveries_dead ON deliveries (seq) WHERE due IS NULL;

CREATE TABLE profiles (
    id       TEXT PRIMARY KEY,
    file     TEXT,          -- the name of the file that owns it; NULL if it was made through the API
    json     TEXT NOT NULL, -- as it was written
    examples TEXT NOT NULL, -- the examples as whole items, in a JSON array
    born     INTEGER NOT NULL -- the last items.seq when it was made or reset
) STRICT;
CREATE INDEX profiles_by_file ON profiles (file);

CREATE TABLE lists (
    name    TEXT PRIMARY KEY,
    file    TEXT,
    entries TEXT NOT NULL -- a JSON array
) STRICT;

-- Each keeps its own copy of the item, and outlives a profile whose file goes away.
CREATE TABLE judgements (
    seq     INTEGER PRIMARY KEY AUTOINCREMENT,
    profile TEXT NOT NULL,
    id      TEXT NOT NULL,
    source  TEXT NOT NULL,
    arrival INTEGER NOT NULL, -- the item's items.seq; 0 if it was imported
    verdict TEXT NOT NULL CHECK (verdict IN ('relevant', 'not_relevant', 'opened')),
    reading TEXT,             -- as in alerts; NULL if the item was not delivered
    item    TEXT NOT NULL,
    UNIQUE (profile, id, source)
) STRICT;

-- A saving of time only: any row can be trained again from the profile and its judgements.
-- A row is deleted with each change that outdates it.
CREATE TABLE models (
    profile TEXT PRIMARY KEY,
    json    TEXT NOT NULL
) STRICT;

-- Document frequencies as of an item. The items stored since are replayed at start.
CREATE TABLE statistics (
    language TEXT PRIMARY KEY,
    through  INTEGER NOT NULL, -- items.seq
    json     TEXT NOT NULL
) STRICT;

-- How far each stream has been read. A stream that is made again starts its numbers anew, so `epoch` says which one.
CREATE TABLE positions (
    name     TEXT PRIMARY KEY,
    epoch    TEXT NOT NULL,
    sequence INTEGER NOT NULL
) STRICT;
