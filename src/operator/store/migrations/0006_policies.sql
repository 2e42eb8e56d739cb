-- TrafficPolicies. The fields that have no column here are in object_settings.

CREATE TABLE IF NOT EXISTS traffic_policies (
    id {uuid} NOT NULL PRIMARY KEY,
    tenant_id {uuid} NOT NULL,
    enforced BOOLEAN NOT NULL,
    sharing VARCHAR(16) NOT NULL,
    schema_version INTEGER NOT NULL,
    headers {text},
    cors {text},
    rate_limit {text},
    rate_limit_sharing VARCHAR(16) NOT NULL,
    plugins_sharing VARCHAR(16) NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS traffic_policies_tenant_idx ON traffic_policies (tenant_id);

CREATE TABLE IF NOT EXISTS traffic_policy_targets (
    policy_id {uuid} NOT NULL,
    position INTEGER NOT NULL,
    kind VARCHAR(32){exact} NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    section_name VARCHAR(253){exact},
    PRIMARY KEY (policy_id, position),
    FOREIGN KEY (policy_id) REFERENCES traffic_policies (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS traffic_policy_targets_idx ON traffic_policy_targets (kind, name);

CREATE TABLE IF NOT EXISTS traffic_policy_plugins (
    policy_id {uuid} NOT NULL,
    position INTEGER NOT NULL,
    plugin_ref VARCHAR(253){exact} NOT NULL,
    plugin_uuid {uuid},
    schema_version INTEGER NOT NULL,
    config {text},
    PRIMARY KEY (policy_id, position),
    FOREIGN KEY (policy_id) REFERENCES traffic_policies (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS traffic_policy_plugins_idx ON traffic_policy_plugins (plugin_uuid, policy_id);
