-- Work for people. A task that the operator opened names its object, and says whether the object still needs them.

CREATE TABLE IF NOT EXISTS tasks (
    id {uuid} NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    title VARCHAR(300) NOT NULL,
    description VARCHAR(5000) NOT NULL DEFAULT '',
    status VARCHAR(20) NOT NULL DEFAULT 'todo',
    priority VARCHAR(10) NOT NULL DEFAULT 'medium',
    position INTEGER NOT NULL DEFAULT 0,
    object VARCHAR(560){exact},
    needed BOOLEAN NOT NULL DEFAULT FALSE,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT chk_tasks_status CHECK (status IN ('todo', 'in_progress', 'done')),
    CONSTRAINT chk_tasks_priority CHECK (priority IN ('low', 'medium', 'high')),
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE
){options};
CREATE INDEX IF NOT EXISTS idx_tasks_project_id ON tasks (project_id);
CREATE INDEX IF NOT EXISTS idx_tasks_status ON tasks (status);

CREATE TABLE IF NOT EXISTS labels (
    id {uuid} NOT NULL PRIMARY KEY,
    project_id {uuid} NOT NULL,
    name VARCHAR(50){exact} NOT NULL,
    color VARCHAR(7) NOT NULL,
    created_at {time} NOT NULL,
    updated_at {time} NOT NULL,
    CONSTRAINT uq_labels_project_name UNIQUE (project_id, name),
    FOREIGN KEY (project_id) REFERENCES projects (id) ON DELETE CASCADE
){options};

CREATE TABLE IF NOT EXISTS assignments (
    id {uuid} NOT NULL PRIMARY KEY,
    task_id {uuid} NOT NULL,
    assignee VARCHAR(200){exact} NOT NULL,
    created_at {time} NOT NULL,
    CONSTRAINT uq_assignments_task_assignee UNIQUE (task_id, assignee),
    FOREIGN KEY (task_id) REFERENCES tasks (id) ON DELETE CASCADE
){options};
