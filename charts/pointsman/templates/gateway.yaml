{{- $gateway := .Values.gateway }}
{{- /* `helm upgrade --reuse-values` brings no defaults for values that are newer than the release. */}}
{{- $autoscaling := $gateway.autoscaling | default dict }}
{{- range $engine := .Values.engines }}
{{- $name := printf "pointsman-%s" $engine }}
{{- $selector := printf "%s\npointsman.dev/engine: %s" (include "pointsman.selector" "gateway") $engine }}
---
{{ include "pointsman.gatewayDeployment" (dict "root" $ "name" $name "component" "gateway" "engine" $engine "selector" $selector "replicas" ($autoscaling.enabled | default false | ternary nil $gateway.replicas)) }}
{{- if $autoscaling.enabled }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
{{ include "pointsman.metadata" (list $ $name "gateway") }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: {{ $name }}}
  minReplicas: {{ $autoscaling.minReplicas }}
  maxReplicas: {{ $autoscaling.maxReplicas }}
  metrics:
    {{- toYaml $autoscaling.metrics | nindent 4 }}
{{- end }}
{{- if or $autoscaling.enabled (gt (int $gateway.replicas) 1) }}
---
{{ include "pointsman.disruptionBudget" (list $ $name "gateway" $selector) }}
{{- end }}
{{- end }}
{{- range $name, $selector := include "pointsman.gatewayServices" . | fromYaml }}
---
apiVersion: v1
kind: Service
{{ include "pointsman.metadata" (list $ $name "gateway") }}
{{- with $gateway.service }}
  {{- with .annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "pointsman.exposure" $ | nindent 2 }}
  selector:
    {{- toYaml $selector | nindent 4 }}
  ports:
    - {name: http, port: {{ .httpPort }}, targetPort: http}
    - {name: https, port: {{ .httpsPort }}, targetPort: https}
{{- end }}
{{- end }}
{{- /* Never on the public Service. Workloads' address stays the same when the engine changes. */}}
{{- range $name, $ports := dict "egress" (dict "egress" 9080) "agents" (dict "admin" 9021 "metrics" 9022) }}
---
apiVersion: v1
kind: Service
{{ include "pointsman.metadata" (list $ (printf "pointsman-%s" $name) "gateway") }}
spec:
  type: ClusterIP
  selector:
    {{- include "pointsman.selector" "gateway" | nindent 4 }}
  ports:
    {{- range $portName, $port := $ports }}
    - {name: {{ $portName }}, port: {{ $port }}, targetPort: {{ $port }}}
    {{- end }}
{{- end }}
