-- Each object's last versions, which outlast the revisions that made them, and who did what.

CREATE TABLE IF NOT EXISTS object_versions (
    object VARCHAR(560){exact} NOT NULL,
    revision BIGINT NOT NULL,
    namespace VARCHAR(253){exact} NOT NULL,
    effect VARCHAR(16) NOT NULL,
    cause VARCHAR(16) NOT NULL,
    author VARCHAR(253),
    author_tenant VARCHAR(253),
    edited_at {time},
    uid VARCHAR(253) NOT NULL,
    generation BIGINT NOT NULL,
    born BIGINT NOT NULL,
    spec {text},
    digest VARCHAR(32) NOT NULL,
    bytes BIGINT NOT NULL,
    has_entry BOOLEAN NOT NULL,
    hosts {text} NOT NULL,
    created_at {time} NOT NULL,
    PRIMARY KEY (object, revision)
){options};
CREATE INDEX IF NOT EXISTS object_versions_namespace_idx ON object_versions (namespace, has_entry);

CREATE TABLE IF NOT EXISTS revision_authors (
    revision BIGINT NOT NULL,
    object VARCHAR(560){exact} NOT NULL,
    cause VARCHAR(16) NOT NULL,
    author VARCHAR(253),
    author_tenant VARCHAR(253),
    edited_at {time},
    PRIMARY KEY (revision, object)
){options};

CREATE TABLE IF NOT EXISTS lifecycle_commands (
    serial BIGINT NOT NULL PRIMARY KEY,
    command VARCHAR(16) NOT NULL,
    live BIGINT NOT NULL,
    replaced BIGINT NOT NULL,
    made_revision BOOLEAN NOT NULL,
    author VARCHAR(253),
    created_at {time} NOT NULL
){options};
