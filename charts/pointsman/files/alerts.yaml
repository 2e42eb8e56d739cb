# A plain Prometheus rule file. The chart wraps it in a PrometheusRule.
groups:
  - name: pointsman
    rules:
      - alert: PointsmanNoLeader
        expr: absent(pointsman_leader == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No Pointsman operator leads
          description: Gateways serve their last config, and no change reaches them. Read the operator's log.
      - alert: PointsmanOperatorStuck
        expr: pointsman_loop_busy_seconds > 30
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pod }} has taken in no change for {{ $value | humanizeDuration }}"
          description: If it leads, no change reaches the gateways. Read its log and /readyz, which say whether it waits for the API server, and otherwise delete its pod.
      - alert: PointsmanInternalError
        expr: max by (namespace, tenant) (pointsman_tenant_internal_errors) > 0
        labels: {severity: warning}
        annotations:
          summary: The compiler fails on {{ $value }} objects of {{ $labels.tenant }}
          description: They have the reason InternalError, and their guarded paths are closed. Other namespaces go on. Report the panic in the operator's log as a bug.
      - alert: PointsmanConfigCostExceeded
        expr: max by (namespace, tenant) (pointsman_tenant_objects_over_limit and on (namespace, instance) pointsman_leader == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: maxConfigCost refuses {{ $value }} objects of {{ $labels.tenant }}
          description: They have the reason QuotaExceeded. Have the team simplify its objects, or raise the limit in its Tenant.
      - alert: PointsmanConfigNearCapacity
        expr: max by (namespace) (pointsman_config_cost / pointsman_config_cost_capacity) > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: All namespaces together cost {{ $value | humanizePercentage }} of what a gateway pod's memory holds
          description: Raise the memory limits of the gateway pods, or lower maxConfigCost. pointsman_tenant_config_cost shows who costs most.
      - alert: PointsmanNoGatewayServing
        expr: absent(pointsman_agent_serving == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No Pointsman gateway pod serves a config
          description: Read the logs of the gateway pods' agent and proxy containers.
      - alert: PointsmanGatewayNotServing
        expr: pointsman_agent_serving == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The proxy of {{ $labels.pod }} does not serve a config
          description: The pod is not ready and takes no traffic. Read the logs of its agent and proxy containers.
      - alert: PointsmanPublishFailing
        expr: rate(pointsman_publish_errors_total[2m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The operator cannot write its ConfigMaps or Secrets
          description: Changes do not reach the gateways. Fix the cause that its log names, often a quota, a webhook or RBAC.
      - alert: PointsmanApiRequestsFailing
        expr: max by (namespace, pod, verb, resource) (pointsman_api_failing) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} cannot {{ $labels.verb }} {{ $labels.resource }}"
          description: Its log has the API server's words, as has kubectl get events -A --field-selector reason=ApiRefused. Look at RBAC, quotas and admission policies.
      - alert: PointsmanSecondInstallation
        expr: max by (namespace) (pointsman_second_installation) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The installation in {{ $labels.namespace }} stands back for an older one
          description: It writes nothing. Uninstall one of the two.
      - alert: PointsmanConfigRejected
        expr: max by (namespace, engine) (pointsman_agents{state="rejected"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.engine }} proxy refuses a change
          description: It keeps what it had. Find the objects with the reason ProxyRejected by kubectl get pointsman -A, and undo their last change.
      - alert: PointsmanAgentsBehind
        expr: max by (namespace, engine) (pointsman_agents{state="behind"} and on (namespace, instance) pointsman_leader == 1) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} {{ $labels.engine }} gateway pods do not serve the published config"
          description: Changed objects stay Programmed=False until they do. Read those agents' logs.
      - alert: PointsmanDatabaseDown
        expr: pointsman_store_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} cannot write to its database"
          description: Routing goes on, but an operator that restarts waits for the database. Check that its URL leads to a primary with free space, and restart no operator meanwhile.
      - alert: PointsmanLimitServerDown
        expr: min by (namespace, pod) (pointsman_agent_limit_server_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} counts rate limits without Valkey"
          description: Limits then hold only to within 20%. Read in the agent's log why Valkey or Redis cannot be used.
      - alert: PointsmanRequestsOverloaded
        expr: sum by (namespace, pod) (rate(pointsman_agent_overloaded_requests_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} refuses a tenant's requests as overloaded"
          description: That tenant holds its whole share of the agent's memory, or is at maxConcurrentRequests. Find it with pointsman top, and look for a slow backend or stalled clients before you raise the agent's memory limit.
      - alert: PointsmanChecksFailing
        expr: >-
          sum by (namespace) (rate(pointsman_agent_checks_total{outcome="failed"}[5m]))
          / sum by (namespace) (rate(pointsman_agent_checks_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of checked requests fail"
          description: A script fails, or a credential cannot be had. Fix the plugin or the Secret that the agents' logs name.
      - alert: PointsmanCertificateExpiring
        expr: max by (namespace) (pointsman_certificates_expiring) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} certificates in use are near their end, and have not been renewed"
          description: List them with kubectl get events -A --field-selector reason=CertificateExpiring, and renew their Secrets or fix their ACME orders.
      - alert: PointsmanCertificateExpired
        expr: min by (namespace) (pointsman_certificate_expiry_seconds) < 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A certificate in use has expired
          description: Clients refuse its hosts, unless a valid one covers them. Find it with kubectl get events -A --field-selector reason=CertificateExpired, and renew its Secret.
      - alert: PointsmanObjectsNotReady
        expr: max by (namespace, kind) (pointsman_objects{ready="false"} and on (namespace, instance) pointsman_leader == 1) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} {{ $labels.kind }} objects are not Ready"
          description: List them with kubectl get pointsman -A, and fix what each one's message names.
      - alert: PointsmanRequestsUnreported
        expr: >-
          sum by (namespace, pod) (rate(pointsman_agent_access_log_dropped_total[5m])) > 0
          or sum by (namespace, pod) (rate(pointsman_agent_spans_total{result="dropped"}[5m])) > 0
          or sum by (namespace, pod) (rate(pointsman_agent_unreadable_requests_total[5m])) > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.pod }} drops log lines, spans or counts"
          description: Traffic is not slowed. Look at the log's reader, the trace collector and the agent's CPU.
  # Here namespace is the tenant's, so these can be routed to the teams.
  - name: pointsman-traffic
    rules:
      - alert: PointsmanErrorRateHigh
        expr: >-
          sum by (kind, namespace, name) (rate(pointsman_requests_total{code=~"5.."}[5m]))
          / (sum by (kind, namespace, name) (rate(pointsman_requests_total[5m])) > 0.1) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests of {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} fail"
          description: See on its page in the dashboard when that began. If an edit caused it, undo that with pointsman rollback -n.
      - alert: PointsmanLatencyHigh
        expr: >-
          histogram_quantile(0.95, sum by (kind, namespace, name, le) (rate(pointsman_request_seconds_bucket[5m]))) > 2.5
          and sum by (kind, namespace, name) (rate(pointsman_request_seconds_count[5m])) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "One in 20 requests of {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} takes over {{ $value | humanizeDuration }}"
          description: Compare its pods' times in the access log. The time runs to the end of the response, so silence this for routes that stream.
      - alert: PointsmanNoReadyEndpoints
        expr: max by (namespace, service, port) (pointsman_ready_endpoints) == 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The Service {{ $labels.namespace }}/{{ $labels.service }} has no ready pod on port {{ $labels.port }}
          description: Its routes return 503. Check its selector, its targetPort and its pods.
