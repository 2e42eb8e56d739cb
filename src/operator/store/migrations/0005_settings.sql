-- The fields of mappings, Routes and Upstreams that have no column of their own, each as JSON.

CREATE TABLE IF NOT EXISTS object_settings (
    object_id {uuid} NOT NULL,
    name VARCHAR(64){exact} NOT NULL,
    setting {text} NOT NULL,
    PRIMARY KEY (object_id, name),
    FOREIGN KEY (object_id) REFERENCES objects (id) ON DELETE CASCADE
){options};
