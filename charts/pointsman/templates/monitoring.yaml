{{- range $part, $values := .Values.monitoring }}
{{- if $values.enabled }}
---
{{ include "pointsman.metadata" (list $ (eq $part "dashboard" | ternary "pointsman-dashboard" "pointsman") "monitoring") }}
    {{- with $values.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- if eq $part "serviceMonitor" }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: pointsman}
  endpoints:
    - {port: admin, path: /metrics, interval: {{ $values.interval }}}
    # These series have the namespaces of tenants' objects, which must win over the gateway pod's own.
    - {port: metrics, path: /metrics, interval: {{ $values.interval }}, honorLabels: true}
{{- if include "pointsman.hasGatewayAPI" $ }}
---
{{- /* No Service of the chart leads to a Gateway's pods. */}}
{{ include "pointsman.metadata" (list $ "pointsman-gateway-api" "monitoring") }}
    {{- with $values.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
spec:
  selector:
    matchLabels:
      {{- include "pointsman.selector" "gateway-api" | nindent 6 }}
  podMetricsEndpoints:
    - {port: admin, path: /metrics, interval: {{ $values.interval }}}
    - {port: metrics, path: /metrics, interval: {{ $values.interval }}, honorLabels: true}
{{- end }}
{{- else if eq $part "alerts" }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
spec:
  {{- $.Files.Get "files/alerts.yaml" | fromYaml | toYaml | nindent 2 }}
{{- else }}
apiVersion: v1
kind: ConfigMap
data:
  pointsman.json: {{ $.Files.Get "files/dashboard.json" | fromJson | toJson | quote }}
{{- end }}
{{- end }}
{{- end }}
