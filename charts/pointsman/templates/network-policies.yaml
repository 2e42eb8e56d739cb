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
  {{- /* A rule whose `from` is empty would admit everyone. */}}
  {{- with .adminFrom }}
  ingress:
    - ports: [{port: 9020}]
      from:
        {{- toYaml . | nindent 8 }}
  {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "pointsman.metadata" (list $ "pointsman-gateway" "gateway") }}
spec:
  podSelector:
    matchLabels:
      {{- include "pointsman.selector" "gateway" | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8080}, {port: 8443}]
    - ports: [{port: 9080}]
      from: [{namespaceSelector: {}}]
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
