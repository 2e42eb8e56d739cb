{{/* An agent, and its proxy if it has one. Takes a dict with root, name, component, engine, selector and replicas. */}}
{{- define "pointsman.gatewayDeployment" -}}
{{- $root := .root }}
{{- $name := .name }}
{{- $component := .component }}
{{- $engine := .engine }}
{{- $selector := .selector }}
{{- $gateway := $root.Values.gateway -}}
apiVersion: apps/v1
kind: Deployment
{{ include "pointsman.metadata" (list $root $name $component) }}
spec:
  {{- if not (kindIs "invalid" .replicas) }}
  replicas: {{ .replicas }}
  {{- end }}
  minReadySeconds: {{ int $gateway.minReadySeconds }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 25%, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    {{- include "pointsman.podMetadata" (list $root $gateway (printf "%s\n%s\npointsman.dev/engine: %s" (include "pointsman.labels" (list $root $component)) $selector $engine)) | nindent 4 }}
    spec:
      serviceAccountName: {{ eq $component "gateway" | ternary "pointsman-gateway" $name }}
      # Only the agent gets the token. Caddy and Traefik have none.
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ add $gateway.drainSeconds 30 }}
      {{- include "pointsman.serverPodSettings" (list $root $gateway) | nindent 6 }}
      {{- include "pointsman.spread" $selector | nindent 6 }}
      {{- if eq $engine "native" }}
      containers:
        - name: agent
          {{- include "pointsman.agent" . | nindent 10 }}
          {{- include "pointsman.probes" $root | nindent 10 }}
          ports:
            {{- if eq $component "gateway" }}
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: egress, containerPort: 9080}
            {{- end }}
            - {name: admin, containerPort: 9021}
            - {name: metrics, containerPort: 9022}
          lifecycle:
            preStop: {sleep: {seconds: {{ $gateway.drainSeconds }}}}
      {{- else }}
      initContainers:
        - name: init
          {{- include "pointsman.agent" (merge (dict "isInit" true) .) | nindent 10 }}
        - name: agent
          {{- include "pointsman.agent" . | nindent 10 }}
          # A sidecar: it stops after the proxy, so requests are checked until the last has drained.
          restartPolicy: Always
          ports:
            - {name: admin, containerPort: 9021}
            - {name: metrics, containerPort: 9022}
          {{- include "pointsman.probes" $root | nindent 10 }}
      containers:
        - name: proxy
          image: {{ get $gateway.images $engine | quote }}
          command: [{{ $engine }}]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          {{- if eq $engine "caddy" }}
              # The image's binary carries this file capability, and does not start without it.
              add: [NET_BIND_SERVICE]
          args: [run, --config=/run/pointsman/caddy.json, --envfile=/run/pointsman/caddy.env]
          {{- else }}
          args: [--configFile=/run/pointsman/traefik.yaml]
          {{- end }}
          env:
            - {name: XDG_DATA_HOME, value: /tmp}
            - {name: XDG_CONFIG_HOME, value: /tmp}
            {{- if eq $engine "traefik" }}
            # A reload then takes a third less CPU time, for more memory.
            - {name: GOGC, value: "400"}
            {{- /* Near the container's limit it collects sooner, where it would else be killed. */}}
            {{- with dig "limits" "memory" "" ($gateway.proxyResources | default dict) }}
            - {name: GOMEMLIMIT, value: {{ div (mul (include "pointsman.bytes" . | int64) 3) 4194304 }}MiB}
            {{- end }}
            {{- end }}
            {{- if $gateway.caSecret }}
            - {name: SSL_CERT_FILE, value: /etc/pointsman/backends/ca.crt}
            - {name: SSL_CERT_DIR, value: /etc/pointsman/backends}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: egress, containerPort: 9080}
          # The agent's port. A proxy that has restarted has no routes until the agent loads it again.
          readinessProbe:
            httpGet: {path: /readyz, port: 9021}
            initialDelaySeconds: 1
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop: {sleep: {seconds: {{ $gateway.drainSeconds }}}}
          resources:
            {{- toYaml $gateway.proxyResources | nindent 12 }}
          volumeMounts:
            - {name: run, mountPath: /run/pointsman}
            - {name: requests, mountPath: /run/pointsman/log}
            - {name: tmp, mountPath: /tmp}
            {{- if $gateway.caSecret }}
            - {name: backends-ca, mountPath: /etc/pointsman/backends, readOnly: true}
            {{- end }}
      {{- end }}
      volumes:
        {{- if ne $engine "native" }}
        # In memory, as it holds the pod's secret and key. Caddy also reads each backend's pods from a file here.
        - {name: run, emptyDir: {medium: Memory, sizeLimit: 128Mi}}
        # The requests that the agent has yet to count. While it is away they fill this, and nothing else.
        - {name: requests, emptyDir: {medium: Memory, sizeLimit: 64Mi}}
        - {name: tmp, emptyDir: {}}
        {{- end }}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
              - downwardAPI: {items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]}
        {{- with include "pointsman.caVolume" (list "backends-ca" $gateway.caSecret) }}
        {{- trim . | nindent 8 }}
        {{- end }}
{{- end }}

{{/* What an agent's container has on every engine. Takes that dict, with isInit for the one that runs before a proxy. */}}
{{- define "pointsman.agent" -}}
{{- $values := .root.Values }}
{{- $gateway := $values.gateway }}
{{- $hasProxy := ne .engine "native" }}
{{- include "pointsman.container" .root }}
args:
  - agent
  {{- include "pointsman.serverArgs" .root | nindent 2 }}
  - --engine={{ .engine }}
  {{- if not (has .engine $values.engines) }}
  - --bundle-engine={{ first $values.engines }}
  {{- end }}
  - --listen={{ $values.listenAddress }}:9021
  - --egress-listen={{ eq .component "gateway" | ternary $values.listenAddress "127.0.0.1" }}:9080
  {{- if $hasProxy }}
  - --run-dir=/run/pointsman
  - --check-listen=127.0.0.1:9081
  - --control-listen=127.0.0.1:9082
  {{- end }}
  - --metrics-listen={{ $values.listenAddress }}:9022
  - --pod-ip=$(POD_IP)
  - --request-metrics={{ ne (toString $values.requestMetrics) "false" }}
  {{- if and (eq .engine "caddy") $gateway.reloadWhenQuiet }}
  - --reload-when-quiet={{ $gateway.reloadWhenQuiet }}
  {{- end }}
  {{- if $values.accessLog }}
  - --access-log
  {{- end }}
  {{- with $values.otlpEndpoint }}
  - {{ printf "--otlp-endpoint=%s" . | quote }}
  {{- end }}
  {{- if not (kindIs "invalid" $values.traceRatio) }}
  - --trace-ratio={{ $values.traceRatio }}
  {{- end }}
  {{- if .isInit }}
  - --init
  {{- end }}
env:
  {{- include "pointsman.podName" .root | nindent 2 }}
  - name: POD_IP
    valueFrom: {fieldRef: {fieldPath: status.podIP}}
  {{- /* With no limit on the container, this is the node's memory. */}}
  - name: POINTSMAN_MEMORY_LIMIT
    valueFrom: {resourceFieldRef: {resource: limits.memory, divisor: "1"}}
  {{- if $values.rateLimitSecret }}
  - name: POINTSMAN_RATE_LIMIT_URL
    valueFrom: {secretKeyRef: {name: {{ quote $values.rateLimitSecret }}, key: url}}
  {{- else if $values.rateLimitUrl }}
  - {name: POINTSMAN_RATE_LIMIT_URL, value: {{ quote $values.rateLimitUrl }}}
  {{- end }}
  {{- if $gateway.caSecret }}
  - {name: SSL_CERT_FILE, value: /etc/pointsman/backends/ca.crt}
  {{- end }}
resources:
  {{- toYaml $gateway.agentResources | nindent 2 }}
volumeMounts:
  {{- if $hasProxy }}
  - {name: run, mountPath: /run/pointsman}
  - {name: requests, mountPath: /run/pointsman/log}
  {{- end }}
  {{- if not .isInit }}
  - {name: token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
  {{- if $gateway.caSecret }}
  - {name: backends-ca, mountPath: /etc/pointsman/backends, readOnly: true}
  {{- end }}
  {{- end }}
{{- end }}

{{/* The Services that clients reach, by name, each with the labels that it selects, as YAML. */}}
{{- define "pointsman.gatewayServices" -}}
{{- $selector := include "pointsman.selector" "gateway" | fromYaml }}
{{- $services := dict }}
{{- with .Values.gateway.service.name }}
{{- $_ := set $services . $selector }}
{{- else }}
{{- range .Values.engines }}
{{- $_ := set $services (printf "pointsman-%s" .) (merge (dict "pointsman.dev/engine" .) $selector) }}
{{- end }}
{{- end }}
{{- toYaml $services }}
{{- end }}

{{/* Gives "true" unless Gateway API is turned off. `helm upgrade --reuse-values` brings no such value. */}}
{{- define "pointsman.hasGatewayAPI" -}}
{{- if dig "gatewayAPI" "enabled" true .Values.AsMap }}true{{ end }}
{{- end }}

{{/* The kinds of Gateway API that get a status. */}}
{{- define "pointsman.gatewayKinds" -}}
backendtlspolicies, gatewayclasses, gateways, grpcroutes, httproutes, listenersets, tcproutes, tlsroutes, udproutes
{{- end }}
