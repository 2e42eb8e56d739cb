{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "pointsman.metadata" (list $ "pointsman-operator" "operator") }}
spec:
  podSelector:
    matchLabels:
      {{- include "pointsman.selector" "operator" | nindent 6 }}
  policyTypes: [Ingress]
  {{- $teams := dig "teamAccess" "enabled" true $.Values.AsMap }}
  {{- if or .adminFrom $teams }}
  ingress:
    {{- /* A rule whose `from` is empty would admit everyone. */}}
    {{- with .adminFrom }}
    - ports: [{port: 9020}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- if $teams }}
    # For the API server, which no selector names. Only teams' tokens open this port.
    - ports: [{port: 9023}]
    {{- end }}
  {{- end }}
{{- $policy := . }}
{{- range $component := include "pointsman.hasGatewayAPI" $ | empty | ternary (list "gateway") (list "gateway" "gateway-api") }}
{{- with $policy }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "pointsman.metadata" (list $ (printf "pointsman-%s" $component) $component) }}
spec:
  podSelector:
    matchLabels:
      {{- include "pointsman.selector" $component | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8080}, {port: 8443}]
    {{- if eq $component "gateway" }}
    - ports: [{port: 9080}]
      from: [{namespaceSelector: {}}]
    {{- else }}
    # The ports of a Gateway's listeners.
    - ports: [{port: 10000, endPort: 30063}, {port: 10000, endPort: 30063, protocol: UDP}]
    {{- end }}
    - ports: [{port: 9022}]
      from:
        - podSelector:
            matchLabels:
              {{- include "pointsman.selector" "operator" | nindent 14 }}
        {{- with .metricsFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    {{- with .adminFrom }}
    - ports: [{port: 9021}]
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- with .gatewayEgress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
