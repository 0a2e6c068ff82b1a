-- Every word of a title or body, unstemmed, and every source and tag. `last` is the latest item to have it.
CREATE TABLE words (
    id    INTEGER PRIMARY KEY AUTOINCREMENT,
    word  TEXT NOT NULL UNIQUE,
    items INTEGER NOT NULL,
    uses  INTEGER NOT NULL,
    last  INTEGER NOT NULL
) STRICT;

-- The stems of the words up to `through`, in each language that has been searched in.
CREATE TABLE languages (language TEXT PRIMARY KEY, through INTEGER NOT NULL) STRICT;
CREATE TABLE stems (
    language TEXT NOT NULL,
    stem     TEXT NOT NULL,
    word     INTEGER NOT NULL,
    PRIMARY KEY (language, stem, word)
) STRICT, WITHOUT ROWID;

-- A row for each item, whose text is the ids of its words. So FTS5 never sees a user's text.
CREATE VIRTUAL TABLE postings USING fts5(words, content = '', contentless_delete = 1, detail = none, tokenize = ascii);

-- When each item was published, or else arrived.
CREATE TABLE dates (item INTEGER PRIMARY KEY, time INTEGER NOT NULL) STRICT;
CREATE INDEX dates_by_time ON dates (time);

-- The last item read, with its arrival, by which another database is told from this one; and the last edit.
CREATE TABLE progress (item INTEGER, arrived INTEGER, edit INTEGER, items INTEGER, uses INTEGER) STRICT;
INSERT INTO progress VALUES (0, 0, 0, 0, 0);
