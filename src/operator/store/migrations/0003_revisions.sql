-- The routing tables that have been live. An entry is stored once for the whole run of revisions that have it.

CREATE TABLE IF NOT EXISTS lifecycle (
    id INTEGER NOT NULL PRIMARY KEY,
    serial BIGINT NOT NULL,
    live BIGINT NOT NULL,
    newest BIGINT NOT NULL,
    held BOOLEAN NOT NULL,
    unpublished BOOLEAN NOT NULL,
    changed_by VARCHAR(253)
){options};

CREATE TABLE IF NOT EXISTS revisions (
    number BIGINT NOT NULL PRIMARY KEY,
    objects BIGINT NOT NULL,
    author VARCHAR(253),
    created_at {time} NOT NULL
){options};

CREATE TABLE IF NOT EXISTS revision_entries (
    object VARCHAR(560){exact} NOT NULL,
    first_revision BIGINT NOT NULL,
    end_revision BIGINT,
    entry {text} NOT NULL,
    PRIMARY KEY (object, first_revision)
){options};
CREATE INDEX IF NOT EXISTS revision_entries_end_idx ON revision_entries (end_revision);

CREATE TABLE IF NOT EXISTS revision_changes (
    revision BIGINT NOT NULL,
    object VARCHAR(560){exact} NOT NULL,
    namespace VARCHAR(253){exact} NOT NULL,
    effect VARCHAR(16) NOT NULL,
    PRIMARY KEY (revision, object),
    FOREIGN KEY (revision) REFERENCES revisions (number) ON DELETE CASCADE
){options};
