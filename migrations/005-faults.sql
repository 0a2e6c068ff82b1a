-- The alerts under a profile's id up to this one belong to an earlier profile, since deleted.
CREATE TABLE profile_starts (
    profile TEXT PRIMARY KEY,
    alert   INTEGER NOT NULL -- alerts.seq
) STRICT, WITHOUT ROWID;

-- With these columns, a profile's alerts are counted and dated without reading their rows.
DROP INDEX alerts_by_profile;
CREATE INDEX alerts_by_profile ON alerts (profile, seq, owner, item, raised, original);

-- How many alerts each profile has stored since its start. Whatever adds an alert adds 1, and the triggers do the rest.
CREATE TABLE alert_counts (
    profile TEXT NOT NULL,
    owner   INTEGER NOT NULL,
    alerts  INTEGER NOT NULL,
    PRIMARY KEY (profile, owner)
) STRICT, WITHOUT ROWID;
INSERT INTO alert_counts SELECT profile, owner, count(*) FROM alerts GROUP BY profile, owner;
CREATE TRIGGER uncount_alert AFTER DELETE ON alerts BEGIN
    UPDATE alert_counts SET alerts = alerts - 1 WHERE profile = OLD.profile AND owner = OLD.owner
        AND OLD.seq > coalesce((SELECT alert FROM profile_starts WHERE profile = OLD.profile), 0);
END;
CREATE TRIGGER recount_alerts AFTER INSERT ON profile_starts BEGIN
    DELETE FROM alert_counts WHERE profile = NEW.profile;
    INSERT INTO alert_counts
        SELECT profile, owner, count(*) FROM alerts WHERE profile = NEW.profile AND seq > NEW.alert GROUP BY owner;
END;

CREATE INDEX judgements_by_verdict ON judgements (profile, verdict);

-- One for each list of deliveries, so that a long queue slows no other list.
DROP INDEX deliveries_failing;
CREATE INDEX deliveries_owed ON deliveries (seq) WHERE due IS NOT NULL;
CREATE INDEX deliveries_owed_by_owner ON deliveries (owner) WHERE due IS NOT NULL;
CREATE INDEX deliveries_dead_by_owner ON deliveries (owner) WHERE due IS NULL;
CREATE INDEX deliveries_failing ON deliveries (owner) WHERE due IS NOT NULL AND error IS NOT NULL;

-- Profiles that could not decide some items. A row goes when its profile is saved again.
CREATE TABLE profile_faults (
    profile   TEXT PRIMARY KEY,
    reason    TEXT NOT NULL,
    item      TEXT,             -- the id of the latest such item
    items     INTEGER NOT NULL, -- how many there have been
    strikes   INTEGER NOT NULL, -- how many of those count towards setting it aside
    since     INTEGER NOT NULL, -- the items.seq from which they are counted
    time      INTEGER NOT NULL,
    set_aside INTEGER NOT NULL  -- 1 if it is out of force
) STRICT;

-- Input that was taken, and could be neither matched nor put on NATS as a dead letter.
CREATE TABLE rejects (
    seq     INTEGER PRIMARY KEY AUTOINCREMENT,
    digest  TEXT NOT NULL UNIQUE, -- of the payload
    subject TEXT,                 -- a refused message's; NULL for an item that set off a bug
    reason  TEXT NOT NULL,
    time    INTEGER NOT NULL,
    payload BLOB NOT NULL
) STRICT;

-- 1 on a dead letter that its destination refused for good. While there is one, nothing is sent there.
ALTER TABLE deliveries ADD COLUMN stops INTEGER NOT NULL DEFAULT 0;
CREATE INDEX deliveries_stopping ON deliveries (destination) WHERE stops;

-- When the stream took the message at `sequence`, in nanoseconds. If that differs, the stream has another history.
ALTER TABLE positions ADD COLUMN time INTEGER;
