//! Projects and tasks, through the operator's API.

use crate::console::{add_key, data, refusal};
use crate::harness::*;

on_every_database!(tasks_follow_stalled_objects_and_people_add_their_own);

async fn tasks_follow_stalled_objects_and_people_add_their_own(database: Database) {
    let stack = Stack::builder()
        .gateways(&[])
        .database(&database)
        .start()
        .await;
    the_operator_opens_and_closes(&stack).await;
    people_edit_within_limits(&stack).await;
}

async fn the_operator_opens_and_closes(stack: &Stack) {
    let ns = stack.namespace().await;
    let api = &stack.operator;
    let only_task = async |status: &str| {
        eventually(&format!("one task that is {status}"), async || {
            let tasks = data(api.api("GET", "/tasks")).await;
            let is_it = tasks.as_array().unwrap().len() == 1 && tasks[0]["status"] == status;
            if is_it {
                Ok(tasks[0].clone())
            } else {
                Err(tasks)
            }
        })
        .await
    };
    ns.put(
        "Route",
        "r",
        json!({"upstream": "billing", "match": {"http": {}}}),
    )
    .await;
    let task = only_task("todo").await;
    assert_eq!(task["title"], format!("Mend Route {ns}/r"));
    assert!(
        task["description"]
            .as_str()
            .unwrap()
            .starts_with("UpstreamNotFound: spec.upstream"),
        "{task}"
    );
    let project = format!("/projects/{}", task["project_id"].as_str().unwrap());
    assert_eq!(data(api.api("GET", &project)).await["name"], ns.name);
    assert_eq!(
        refusal(api.api("DELETE", &project)).await,
        "409 project_in_use"
    );
    assert_eq!(
        refusal(api.api("PUT", &project).json(&json!({"name": "Other"}))).await,
        "409 project_name_fixed"
    );

    let path = format!("/tasks/{}", task["id"].as_str().unwrap());
    assert_eq!(
        refusal(api.api("DELETE", &path)).await,
        "409 task_still_needed"
    );
    data(
        api.api("POST", &format!("{path}/assignments"))
            .json(&json!({"assignee": "on-call"})),
    )
    .await;
    data(
        api.api("PUT", &path)
            .json(&json!({"status": "in_progress"})),
    )
    .await;
    ns.put(
        "Route",
        "r",
        json!({"upstream": "payments", "match": {"http": {}}}),
    )
    .await;
    eventually("the new cause", async || {
        only_task("in_progress")
            .await
            .to_string()
            .contains("payments")
    })
    .await;

    let key = add_key(stack, "owner", "operator", Some(&ns.name)).await;
    let own = api
        .request(&format!("/api/v1{path}/assignments"))
        .header("X-API-Key", &key);
    assert_eq!(data(own).await[0]["assignee"], "on-call");

    ns.put(
        "Upstream",
        "payments",
        json!({"endpoints": [{"url": "http://localhost:1"}]}),
    )
    .await;
    only_task("done").await;
    ns.delete("upstream/payments").await;
    assert_eq!(only_task("todo").await["id"], task["id"]);
    ns.delete("route/r").await;
    only_task("done").await;

    ns.put(
        "Tenant",
        &ns.name,
        json!({"limits": {"maxAutoRetryAttempts": 1}}),
    )
    .await;
    ns.put("Domain", "main", json!({"domain": "never-proved.example"}))
        .await;
    let has_been_checked =
        async || ns.get("pmdomain/main").await["status"]["nextRetryAt"].is_string();
    eventually("the Domain's first check", has_been_checked).await;
    let long_ago = "2020-01-01T00:00:00Z";
    let aged = json!({"firstVerificationAttempt": "2019-01-01T00:00:00Z", "lastVerificationAttempt": long_ago, "nextRetryAt": long_ago});
    ns.cluster
        .send(
            "PATCH",
            &format!("{}/status", ns.path("pmdomain/main")),
            &json!({"status": aged}),
        )
        .await;
    eventually("a task for the manual retry", async || {
        data(api.api("GET", "/tasks?status=open"))
            .await
            .to_string()
            .contains("pointsman verify")
    })
    .await;
    ns.delete("pmdomain/main").await;
    ns.delete(&format!("tenant/{ns}")).await;
    eventually("no open task", async || {
        data(api.api("GET", "/tasks?status=open")).await == json!([])
    })
    .await;
    api.api("DELETE", &project).until(204).await;
}

async fn people_edit_within_limits(stack: &Stack) {
    let send = |method: &str, path: &str, body: Value| stack.operator.api(method, path).json(&body);
    let create = async |path: &str, body: Value| {
        let response = send("POST", path, body).send().await;
        assert_eq!(response.status, 201, "{response:?}");
        let created = response.json()["data"].take();
        (
            format!(
                "/{}/{}",
                path.rsplit('/').next().unwrap(),
                created["id"].as_str().unwrap()
            ),
            created,
        )
    };
    let long = |length: usize| "\u{1f682}".repeat(length);
    let (project, created) = create("/projects", json!({"name": "My Project"})).await;
    assert_eq!(
        (&created["status"], &created["description"]),
        (&json!("active"), &json!(""))
    );
    let (other, _) = create(
        "/projects",
        json!({"name": long(200), "description": long(1000)}),
    )
    .await;
    let tasks = format!("{project}/tasks");
    let labels = format!("{project}/labels");
    let (task, created) = create(
        &tasks,
        json!({"title": long(300), "description": long(5000), "position": 2}),
    )
    .await;
    assert_eq!(
        (&created["status"], &created["priority"]),
        (&json!("todo"), &json!("medium"))
    );
    create(&tasks, json!({"title": "first", "priority": "high"})).await;
    let (label, _) = create(&labels, json!({"name": "Bug", "color": "#FF5733"})).await;
    create(&labels, json!({"name": "bug", "color": "#ff5733"})).await;
    create(
        &format!("{other}/labels"),
        json!({"name": "Bug", "color": "#000000"}),
    )
    .await;
    let assignments = format!("{task}/assignments");
    let (assignment, _) = create(&assignments, json!({"assignee": long(200)})).await;

    let nowhere = format!("/projects/{}/tasks", uuid::Uuid::nil());
    for (method, path, body, wanted) in [
        (
            "POST",
            "/projects",
            json!({"name": "My Project"}),
            "409 duplicate_project",
        ),
        (
            "PUT",
            &other,
            json!({"name": "My Project"}),
            "409 duplicate_project",
        ),
        (
            "POST",
            "/projects",
            json!({"name": long(201)}),
            "422 validation_failed",
        ),
        (
            "POST",
            "/projects",
            json!({"name": " "}),
            "422 validation_failed",
        ),
        (
            "POST",
            "/projects",
            json!({"name": "a\0"}),
            "422 validation_failed",
        ),
        (
            "POST",
            "/projects",
            json!({"name": "P", "description": long(1001)}),
            "422 validation_failed",
        ),
        (
            "POST",
            "/projects",
            json!({"name": "P", "description": long(20_000)}),
            "413 body_too_large",
        ),
        ("POST", "/projects", json!(["P"]), "400 bad_request"),
        (
            "PUT",
            &project,
            json!({"name": "My Project", "status": "gone"}),
            "400 invalid_status",
        ),
        ("POST", &tasks, json!({}), "422 validation_failed"),
        (
            "POST",
            &tasks,
            json!({"title": long(301)}),
            "422 validation_failed",
        ),
        (
            "POST",
            &tasks,
            json!({"title": "t", "description": long(5001)}),
            "422 validation_failed",
        ),
        (
            "POST",
            &tasks,
            json!({"title": "t", "prioirty": "low"}),
            "422 validation_failed",
        ),
        (
            "POST",
            &tasks,
            json!({"title": "t", "priority": "urgent"}),
            "400 invalid_priority",
        ),
        (
            "POST",
            &nowhere,
            json!({"title": "t"}),
            "404 project_not_found",
        ),
        ("PUT", "/tasks/7", json!({}), "400 bad_request"),
        (
            "POST",
            &labels,
            json!({"name": "Bug", "color": "#123456"}),
            "409 duplicate_label",
        ),
        (
            "POST",
            &labels,
            json!({"name": long(51), "color": "#123456"}),
            "422 validation_failed",
        ),
        (
            "PUT",
            &label,
            json!({"name": "Bug", "color": "red"}),
            "400 invalid_color",
        ),
        (
            "POST",
            &assignments,
            json!({"assignee": long(200)}),
            "409 duplicate_assignment",
        ),
        (
            "POST",
            &assignments,
            json!({"assignee": long(201)}),
            "422 validation_failed",
        ),
    ] {
        assert_eq!(
            refusal(send(method, path, body)).await,
            wanted,
            "{method} {path}"
        );
    }

    let renamed = data(send(
        "PUT",
        &project,
        json!({"name": "Renamed", "status": "archived"}),
    ))
    .await;
    assert_eq!(
        (&renamed["name"], &renamed["status"]),
        (&json!("Renamed"), &json!("archived"))
    );
    assert_eq!(
        data(send("PUT", &task, json!({"status": "done"}))).await["description"],
        long(5000)
    );
    let page = stack
        .operator
        .api("GET", &format!("{tasks}?limit=1"))
        .send()
        .await
        .json();
    assert_eq!(
        (&page["data"][0]["title"], &page["meta"]["total"]),
        (&json!("first"), &json!(2))
    );

    assert_eq!(
        stack.operator.api("DELETE", &project).send().await.status,
        204
    );
    for (gone, noun) in [
        (&task, "task"),
        (&label, "label"),
        (&assignment, "assignment"),
        (&project, "project"),
    ] {
        assert_eq!(
            refusal(stack.operator.api("DELETE", gone)).await,
            format!("404 {noun}_not_found")
        );
    }
    assert_eq!(
        stack
            .database
            .query("SELECT id FROM assignments")
            .await
            .len(),
        0
    );
}
