{{- /* What the operator makes for each Gateway. It fills in the name, the ports and the agent's flags. */ -}}
{{- define "pointsman.gatewayTemplate" -}}
{{- $root := first . }}
{{- $values := $root.Values.gatewayAPI | default dict }}
{{- $name := "GATEWAY_WORKLOAD" }}
{{- $selector := printf "%s\npointsman.dev/gateway: %s" (include "pointsman.selector" "gateway-api") $name }}
{{- $replicas := $values.replicas | default 2 | int }}
{{- $spec := include "pointsman.exposure" $root | fromYaml | merge (dict "selector" (fromYaml $selector)) }}
{{- $service := include "pointsman.metadata" (list $root $name "gateway-api") | fromYaml | merge (dict "apiVersion" "v1" "kind" "Service" "spec" $spec) }}
{{- $_ := set $service.metadata "annotations" (include "pointsman.gatewayAnnotations" $root | fromYaml) }}
{{- $deployment := include "pointsman.gatewayDeployment" (dict "root" $root "name" $name "component" "gateway-api" "engine" (last .) "selector" $selector "replicas" $replicas) | fromYaml }}
{{- $objects := list $deployment $service (include "pointsman.disruptionBudget" (list $root $name "gateway-api" $selector) | fromYaml) }}
{{- /* Its own account, which may get only the Secrets that this Gateway serves with. Pods cannot be made before it. */}}
{{- $account := include "pointsman.metadata" (list $root $name "gateway-api") | fromYaml | merge (dict "apiVersion" "v1" "kind" "ServiceAccount") }}
{{- $binding := include "pointsman.metadata" (list $root $name "gateway-api") | fromYaml | merge (dict "apiVersion" "rbac.authorization.k8s.io/v1" "kind" "RoleBinding") }}
{{- $_ := set $binding "roleRef" (dict "apiGroup" "rbac.authorization.k8s.io" "kind" "Role" "name" "pointsman-gateway") }}
{{- $_ := set $binding "subjects" (list (dict "kind" "ServiceAccount" "name" $name "namespace" $root.Release.Namespace)) }}
{{- $objects = concat (list $account $binding) $objects }}
{{- range $objects }}
{{- /* They are no part of the release, and a GitOps tool would prune what has its label. */}}
{{- $labels := omit .metadata.labels "app.kubernetes.io/instance" | merge (dict "app.kubernetes.io/managed-by" "pointsman" "pointsman.dev/gateway" $name) }}
{{- $_ := set .metadata "labels" $labels }}
{{- end }}
{{- toJson $objects }}
{{- end }}
{{- if include "pointsman.hasGatewayAPI" . }}
apiVersion: v1
kind: ConfigMap
{{ include "pointsman.metadata" (list . "pointsman-gateway-template" "operator") }}
data:
  {{- range list "caddy" "traefik" "native" }}
  {{ . }}: {{ include "pointsman.gatewayTemplate" (list $ .) | quote }}
  {{- end }}
{{- if .Capabilities.APIVersions.Has "gateway.networking.k8s.io/v1/GatewayClass" }}
{{- range list "caddy" "traefik" "native" }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: GatewayClass
{{ include "pointsman.clusterMetadata" (list $ (printf "pointsman-%s" .) "operator") }}
  annotations:
    pointsman.dev/engine: {{ . }}
spec:
  controllerName: pointsman.dev/gateway
{{- end }}
{{- end }}
{{- end }}
