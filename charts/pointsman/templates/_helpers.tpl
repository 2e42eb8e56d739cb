{{/* Names are fixed: the operator watches the whole cluster, so a cluster has one installation. */}}

{{- define "pointsman.selector" -}}
app.kubernetes.io/name: pointsman
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "pointsman.labels" -}}
{{- $ := first . -}}
{{ include "pointsman.selector" (last .) }}
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $.Release.Service }}
{{- end }}

{{/* Takes (list $ NAME COMPONENT). It ends with the labels, so more can follow. */}}
{{- define "pointsman.metadata" -}}
metadata:
  name: {{ index . 1 }}
  namespace: {{ (first .).Release.Namespace | quote }}
  labels:
    {{- include "pointsman.labels" (list (first .) (last .)) | nindent 4 }}
{{- end }}

{{- define "pointsman.clusterMetadata" -}}
metadata:
  name: {{ index . 1 }}
  labels:
    {{- include "pointsman.labels" (list (first .) (last .)) | nindent 4 }}
{{- end }}

{{/* Binds the role NAME to the ServiceAccount NAME. Takes (list $ NAME ROLE_KIND). */}}
{{- define "pointsman.binding" -}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ last . }}, name: {{ index . 1 }}}
subjects:
  - {kind: ServiceAccount, name: {{ index . 1 }}, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}

{{- define "pointsman.tenantKinds" -}}
domains, environmentbackends, plugins, routes, servicedomainmappings, trafficpolicies, upstreams
{{- end }}

{{/* What every container of our own image has. */}}
{{- define "pointsman.container" -}}
{{- with .Values.image -}}
image: {{ .digest | empty | ternary (printf "%s:%s" .repository (.tag | default $.Chart.AppVersion)) (printf "%s@%s" .repository .digest) | quote }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* The flags of both the operator and the agents. */}}
{{- define "pointsman.serverArgs" -}}
- --identity=$(POD_NAME)
- --lease-duration={{ .Values.leaseDuration }}
- --log-format={{ .Values.log.format }}
- --log-level={{ .Values.log.level }}
- --http-listen={{ .Values.listenAddress }}:8080
- --https-listen={{ .Values.listenAddress }}:8443
- --public-https-port={{ .Values.gateway.publicHttpsPort | default .Values.gateway.service.httpsPort | int }}
{{- with .Values.keepUnderscoreHeaders }}
- {{ printf "--keep-underscore-headers=%s" (join "," .) | quote }}
{{- end }}
{{- with .Values.tlsMinVersion }}
- --tls-min-version={{ . }}
{{- end }}
{{- if .Values.proxyProtocol }}
- --proxy-protocol
{{- end }}
{{- with .Values.trustedProxies }}
- {{ printf "--trusted-proxies=%s" (join "," .) | quote }}
{{- end }}
{{- end }}

{{- define "pointsman.podName" -}}
- name: POD_NAME
  valueFrom: {fieldRef: {fieldPath: metadata.name}}
{{- end }}

{{- define "pointsman.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: admin}
  periodSeconds: 2
  timeoutSeconds: 2
livenessProbe:
  httpGet: {path: /healthz, port: admin}
  periodSeconds: 10
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}

{{/* Takes (list NAME SECRET). */}}
{{- define "pointsman.caVolume" -}}
{{- with last . }}
- name: {{ first $ }}
  secret: {secretName: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}
{{- end }}
{{- end }}

{{/* Takes (list $ VALUES LABELS), with the operator's or the gateway's values. */}}
{{- define "pointsman.podMetadata" -}}
{{- $values := index . 1 -}}
metadata:
  labels:
    {{- merge (fromYaml (last .)) $values.podLabels | toYaml | nindent 4 }}
  {{- with $values.podAnnotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}

{{- define "pointsman.claimName" -}}
{{ .Values.database.volume.existingClaim | default "pointsman-data" | quote }}
{{- end }}

{{/* The name of the chart's own class, if it makes one. */}}
{{- define "pointsman.priorityClass" -}}
{{ if dig "priorityClass" "create" true .Values.AsMap }}pointsman{{ end }}
{{- end }}

{{/* Takes (list $ VALUES). For the pods that last, as the uninstall's Job runs once the class has gone. */}}
{{- define "pointsman.serverPodSettings" -}}
{{- $class := (last .).priorityClassName | default (include "pointsman.priorityClass" (first .)) -}}
{{ include "pointsman.podSettings" (list (first .) (set (deepCopy (last .)) "priorityClassName" $class)) }}
{{- end }}

{{/* Takes (list $ VALUES). */}}
{{- define "pointsman.podSettings" -}}
{{- $ := first . -}}
{{/* A Service named pointsman-api would otherwise set POINTSMAN_API_* variables. */ -}}
enableServiceLinks: false
securityContext:
  {{- toYaml $.Values.podSecurityContext | nindent 2 }}
{{- $settings := pick (last .) "affinity" "nodeSelector" "priorityClassName" "tolerations" }}
{{- range $name, $value := set $settings "imagePullSecrets" $.Values.imagePullSecrets }}
{{- if $value }}
{{ dict $name $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/* Takes the pods' selector. */}}
{{- define "pointsman.spread" -}}
topologySpreadConstraints:
  {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- $ | nindent 8 }}
  {{- end }}
{{- end }}

{{/* Takes (list $ NAME COMPONENT SELECTOR). */}}
{{- define "pointsman.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "pointsman.metadata" (initial .) }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- last . | nindent 6 }}
{{- end }}

{{- /* A quantity of memory, such as 1.5Gi, 2G or 2e9, as a whole number. */}}
{{- define "pointsman.bytes" -}}
{{- $unit := regexFind "[kKMGT]i?$" (toString .) }}
{{- $factors := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $bytes := mulf (toString . | trimSuffix $unit | float64) (get $factors $unit) | int64 }}
{{- if lt $bytes 2097152 }}
{{- fail (printf "gateway.proxyResources.limits.memory is %v; write a size such as 2Gi" .) }}
{{- end }}
{{- $bytes }}
{{- end }}
