-- What namespaces keep for a while after an object has let go of it, so that it outlasts a restart.

CREATE TABLE IF NOT EXISTS retained_claims (
    id {uuid} NOT NULL PRIMARY KEY,
    kind VARCHAR(32){exact} NOT NULL,
    namespace VARCHAR(253){exact} NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    uid VARCHAR(253) NOT NULL,
    accepted_generation BIGINT NOT NULL,
    accepted_spec {text} NOT NULL,
    hosts {text} NOT NULL,
    holder {text} NOT NULL,
    closed_entry {text},
    awaited BOOLEAN NOT NULL,
    created_at {time} NOT NULL,
    ends_at {time} NOT NULL
){options};
