-- The record of the cluster's objects. A namespace is a tenant, an organization and a project, with one id for all.

CREATE TABLE IF NOT EXISTS organizations (
    id {uuid} NOT NULL PRIMARY KEY,
    name VARCHAR(253){exact} NOT NULL UNIQUE,
    parent VARCHAR(253){exact},
    checksum BIGINT NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL
){options};

CREATE TABLE IF NOT EXISTS organization_settings (
    id {uuid} NOT NULL PRIMARY KEY,
    organization_id {uuid} NOT NULL UNIQUE,
    max_domains INTEGER NOT NULL DEFAULT 50,
    max_domain_mappings_per_project INTEGER NOT NULL DEFAULT 100,
    max_concurrent_verifications INTEGER NOT NULL DEFAULT 5,
    verification_rate_limit INTEGER NOT NULL DEFAULT 1,
    max_auto_retry_attempts INTEGER NOT NULL DEFAULT 10,
    auto_retry_interval_hours INTEGER NOT NULL DEFAULT 6,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (organization_id) REFERENCES organizations (id) ON DELETE CASCADE
){options};

CREATE TABLE IF NOT EXISTS projects (
    id {uuid} NOT NULL PRIMARY KEY,
    name VARCHAR(253){exact} NOT NULL,
    description VARCHAR(1000) NOT NULL DEFAULT '',
    status VARCHAR(20) NOT NULL DEFAULT 'active',
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_projects_name UNIQUE (name),
    CONSTRAINT chk_projects_status CHECK (status IN ('active', 'archived'))
){options};

CREATE TABLE IF NOT EXISTS objects (
    id {uuid} NOT NULL PRIMARY KEY,
    tenant_id {uuid} NOT NULL,
    kind VARCHAR(32){exact} NOT NULL,
    namespace VARCHAR(253){exact} NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    uid VARCHAR(253) NOT NULL,
    generation BIGINT NOT NULL,
    status {text} NOT NULL,
    accepted_generation BIGINT,
    accepted_spec {text},
    hosts {text} NOT NULL,
    checksum BIGINT NOT NULL,
    rows_checksum BIGINT NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_objects_name UNIQUE (tenant_id, kind, name),
    FOREIGN KEY (tenant_id) REFERENCES organizations (id) ON DELETE CASCADE
){options};

CREATE TABLE IF NOT EXISTS organization_domains (
    id {uuid} NOT NULL PRIMARY KEY,
    organization_id {uuid} NOT NULL,
    domain VARCHAR(255){exact} NOT NULL,
    verification_method VARCHAR(50) NOT NULL,
    verification_token VARCHAR(255),
    verification_status VARCHAR(50) NOT NULL,
    verified_at {time},
    retry_attempts INTEGER NOT NULL DEFAULT 0,
    last_verification_attempt {time},
    next_retry_at {time},
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE,
    FOREIGN KEY (organization_id) REFERENCES organizations (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS org_domains_organization_id_idx ON organization_domains (organization_id);
CREATE INDEX IF NOT EXISTS org_domains_verification_status_idx ON organization_domains (verification_status);
CREATE INDEX IF NOT EXISTS org_domains_next_retry_at_idx ON organization_domains (next_retry_at);

CREATE TABLE IF NOT EXISTS project_domains (
    id {uuid} NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    organization_domain_id {uuid} NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE,
    FOREIGN KEY (organization_domain_id) REFERENCES organization_domains (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS project_domains_project_id_idx ON project_domains (project_id);
CREATE INDEX IF NOT EXISTS project_domains_domain_id_idx ON project_domains (organization_domain_id);

CREATE TABLE IF NOT EXISTS services (
    id {uuid} NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    CONSTRAINT uq_services_name UNIQUE (project_id, name),
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE
){options};

CREATE TABLE IF NOT EXISTS environments (
    id BIGINT NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    CONSTRAINT uq_environments_name UNIQUE (project_id, name),
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE
){options};

CREATE TABLE IF NOT EXISTS service_domain_mappings (
    id {uuid} NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    project_domain_id {uuid},
    service_id {uuid} NOT NULL,
    environment_id BIGINT NOT NULL,
    host VARCHAR(255){exact} NOT NULL,
    subdomain VARCHAR(255){exact},
    base_path VARCHAR(320){exact},
    internal_path VARCHAR(255) NOT NULL DEFAULT '/',
    internal_port INTEGER NOT NULL,
    strip_path_enabled BOOLEAN NOT NULL DEFAULT TRUE,
    protocol_config {json} NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE,
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE,
    FOREIGN KEY (project_domain_id) REFERENCES project_domains (id) ON DELETE CASCADE,
    FOREIGN KEY (service_id) REFERENCES services (id) ON DELETE CASCADE,
    FOREIGN KEY (environment_id) REFERENCES environments (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS mappings_project_id_idx ON service_domain_mappings (project_id);
CREATE INDEX IF NOT EXISTS mappings_claim_idx ON service_domain_mappings (project_domain_id, subdomain, base_path);
CREATE INDEX IF NOT EXISTS mappings_service_id_idx ON service_domain_mappings (service_id);
CREATE INDEX IF NOT EXISTS mappings_environment_id_idx ON service_domain_mappings (environment_id);

CREATE TABLE IF NOT EXISTS environment_backends (
    id {serial},
    object_id {uuid} NOT NULL,
    project_id {uuid} NOT NULL,
    environment_id BIGINT NOT NULL,
    path_prefix VARCHAR(320){exact} NOT NULL,
    upstream {text} NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_environment_backends_prefix UNIQUE (environment_id, path_prefix),
    FOREIGN KEY (object_id) REFERENCES objects (id) ON DELETE CASCADE,
    FOREIGN KEY (environment_id) REFERENCES environments (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS idx_environment_backends_environment_id ON environment_backends (environment_id);
CREATE INDEX IF NOT EXISTS idx_environment_backends_object_id ON environment_backends (object_id);

CREATE TABLE IF NOT EXISTS oagw_plugin (
    id {uuid} NOT NULL PRIMARY KEY,
    tenant_id {uuid} NOT NULL,
    plugin_type VARCHAR(16) NOT NULL,
    name VARCHAR(253){exact} NOT NULL,
    description {text},
    schema_version INTEGER NOT NULL,
    config_schema {text} NOT NULL,
    source_code {text} NOT NULL,
    used_by INTEGER NOT NULL,
    last_used_at {time},
    gc_eligible_at {time},
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_oagw_plugin_name UNIQUE (tenant_id, name),
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_plugin_gc_idx ON oagw_plugin (gc_eligible_at);

CREATE TABLE IF NOT EXISTS oagw_upstream (
    id {uuid} NOT NULL PRIMARY KEY,
    tenant_id {uuid} NOT NULL,
    alias VARCHAR(253){exact} NOT NULL,
    protocol VARCHAR(16) NOT NULL,
    enabled BOOLEAN NOT NULL,
    auth_sharing VARCHAR(16) NOT NULL,
    rate_limit_sharing VARCHAR(16) NOT NULL,
    plugins_sharing VARCHAR(16) NOT NULL,
    schema_version INTEGER NOT NULL,
    server {text} NOT NULL,
    auth_plugin_ref VARCHAR(253){exact},
    auth_plugin_uuid {uuid},
    auth_config {text},
    headers {text},
    cors {text},
    rate_limit {text},
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_oagw_upstream_alias UNIQUE (tenant_id, alias),
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_upstream_alias_idx ON oagw_upstream (alias, tenant_id);
CREATE INDEX IF NOT EXISTS oagw_upstream_auth_idx ON oagw_upstream (auth_plugin_uuid);

CREATE TABLE IF NOT EXISTS oagw_upstream_tag (
    upstream_id {uuid} NOT NULL,
    tag VARCHAR(128){exact} NOT NULL,
    PRIMARY KEY (upstream_id, tag),
    FOREIGN KEY (upstream_id) REFERENCES oagw_upstream (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_upstream_tag_idx ON oagw_upstream_tag (tag, upstream_id);

CREATE TABLE IF NOT EXISTS oagw_upstream_plugin (
    upstream_id {uuid} NOT NULL,
    position INTEGER NOT NULL,
    plugin_ref VARCHAR(253){exact} NOT NULL,
    plugin_uuid {uuid},
    schema_version INTEGER NOT NULL,
    config {text},
    PRIMARY KEY (upstream_id, position),
    FOREIGN KEY (upstream_id) REFERENCES oagw_upstream (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_upstream_plugin_idx ON oagw_upstream_plugin (plugin_uuid, upstream_id);

CREATE TABLE IF NOT EXISTS oagw_route (
    id {uuid} NOT NULL PRIMARY KEY,
    tenant_id {uuid} NOT NULL,
    upstream_id {uuid} NOT NULL,
    enabled BOOLEAN NOT NULL,
    egress BOOLEAN NOT NULL,
    priority INTEGER NOT NULL,
    match_type VARCHAR(16) NOT NULL,
    schema_version INTEGER NOT NULL,
    match_config {text},
    cors {text},
    rate_limit {text},
    rate_limit_sharing VARCHAR(16) NOT NULL,
    plugins_sharing VARCHAR(16) NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    FOREIGN KEY (id) REFERENCES objects (id) ON DELETE CASCADE,
    FOREIGN KEY (upstream_id) REFERENCES oagw_upstream (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_match_idx ON oagw_route (upstream_id, enabled, match_type, priority);

CREATE TABLE IF NOT EXISTS oagw_route_http_match (
    route_id {uuid} NOT NULL PRIMARY KEY,
    path_prefix VARCHAR(320){exact} NOT NULL,
    exact BOOLEAN NOT NULL,
    FOREIGN KEY (route_id) REFERENCES oagw_route (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_http_match_idx ON oagw_route_http_match (path_prefix, route_id);

CREATE TABLE IF NOT EXISTS oagw_route_method (
    route_id {uuid} NOT NULL,
    method VARCHAR(32){exact} NOT NULL,
    PRIMARY KEY (route_id, method),
    FOREIGN KEY (route_id) REFERENCES oagw_route (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_method_idx ON oagw_route_method (method, route_id);

CREATE TABLE IF NOT EXISTS oagw_route_grpc_match (
    route_id {uuid} NOT NULL PRIMARY KEY,
    service VARCHAR(128){exact} NOT NULL,
    method VARCHAR(128){exact} NOT NULL,
    FOREIGN KEY (route_id) REFERENCES oagw_route (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_grpc_match_idx ON oagw_route_grpc_match (service, method, route_id);

CREATE TABLE IF NOT EXISTS oagw_route_tag (
    route_id {uuid} NOT NULL,
    tag VARCHAR(128){exact} NOT NULL,
    PRIMARY KEY (route_id, tag),
    FOREIGN KEY (route_id) REFERENCES oagw_route (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_tag_idx ON oagw_route_tag (tag, route_id);

CREATE TABLE IF NOT EXISTS oagw_route_plugin (
    route_id {uuid} NOT NULL,
    position INTEGER NOT NULL,
    plugin_ref VARCHAR(253){exact} NOT NULL,
    plugin_uuid {uuid},
    schema_version INTEGER NOT NULL,
    config {text},
    PRIMARY KEY (route_id, position),
    FOREIGN KEY (route_id) REFERENCES oagw_route (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS oagw_route_plugin_idx ON oagw_route_plugin (plugin_uuid, route_id);
