{{- $teamKinds := "backendtlspolicies, grpcroutes, httproutes, listenersets, referencegrants, tcproutes, tlsroutes, udproutes" -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-view" "roles") }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
    {{- end }}
rules:
  - apiGroups: [pointsman.dev]
    resources: [{{ include "pointsman.tenantKinds" . }}, tenants]
    verbs: [get, list, watch]
  {{- if include "pointsman.hasGatewayAPI" . }}
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ $teamKinds }}, gateways]
    verbs: [get, list, watch]
  {{- end }}
---
# No Tenants, which set quotas, and no status, which holds a Domain's proof.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-edit" "roles") }}
    {{- if .Values.rbac.aggregate }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
    {{- end }}
rules:
  - apiGroups: [pointsman.dev]
    resources: [{{ include "pointsman.tenantKinds" . }}]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  {{- if include "pointsman.hasGatewayAPI" . }}
  # No Gateways: each gets pods and a load balancer, also from other controllers.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ $teamKinds }}]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  {{- end }}
  {{- if dig "teamAccess" "enabled" true .Values.AsMap }}
  # To sign in to the operator's API and dashboard, and to end a session.
  - apiGroups: [pointsman.dev]
    resources: [accesstokens]
    verbs: [get, list, watch, create, delete, deletecollection]
  # There are no such objects. The operator asks for this right before a rollback or a resume.
  - apiGroups: [pointsman.dev]
    resources: [rollbacks]
    verbs: [create]
  {{- end }}
