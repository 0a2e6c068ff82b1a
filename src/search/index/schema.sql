-- The dictionary: every word of a title or body, unstemmed, and every source and tag. `items` is the document
-- frequency, `uses` the collection frequency, and `last` the number of the latest item that has the word.
CREATE TABLE words (
    id    INTEGER PRIMARY KEY AUTOINCREMENT,
    word  TEXT NOT NULL UNIQUE,
    items INTEGER NOT NULL,
    uses  INTEGER NOT NULL,
    last  INTEGER NOT NULL
) STRICT;

-- The stems of each word, in each language that has been searched. `through` is the id of the last word stemmed.
CREATE TABLE languages (language TEXT PRIMARY KEY, through INTEGER NOT NULL) STRICT;
CREATE TABLE stems (
    language TEXT NOT NULL,
    stem     TEXT NOT NULL,
    word     INTEGER NOT NULL,
    PRIMARY KEY (language, stem, word)
) STRICT, WITHOUT ROWID;

-- One row for each item. Its text is the ids of the item's words in hexadecimal, so FTS5 never sees a user's text.
CREATE VIRTUAL TABLE postings USING fts5(words, content = '', contentless_delete = 1, detail = none, tokenize = ascii);

-- Each item's publication time, or else its arrival time, in milliseconds.
CREATE TABLE dates (item INTEGER PRIMARY KEY, time INTEGER NOT NULL) STRICT;
CREATE INDEX dates_by_time ON dates (time);

-- One row: the last item indexed, its arrival time (which detects that the store has been replaced), the last edit
-- indexed, and the total numbers of items and tokens.
CREATE TABLE progress (item INTEGER, arrived INTEGER, edit INTEGER, items INTEGER, uses INTEGER) STRICT;
INSERT INTO progress VALUES (0, 0, 0, 0, 0);
