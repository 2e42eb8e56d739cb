{{- $kinds := printf "%s, tenants" (include "pointsman.tenantKinds" .) }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-operator" "operator") }}
rules:
  - apiGroups: [pointsman.dev]
    resources: [{{ $kinds }}]
    verbs: [get, list, watch]
  - apiGroups: [pointsman.dev]
    resources: [{{ replace "," "/status," $kinds }}/status]
    verbs: [patch]
  # For the finalizer, and for collecting unused Plugins that ask for it.
  - apiGroups: [pointsman.dev]
    resources: [plugins]
    verbs: [patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # To know which namespace has each pod address. Only names and addresses are kept.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # It watches their metadata, and reads only those that objects name. RBAC cannot say that.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses, ingressclasses]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses/status]
    verbs: [patch]
  # Traefik's annotations on an Ingress name these.
  - apiGroups: [traefik.io, traefik.containo.us]
    resources: [middlewares, tlsoptions, serverstransports]
    verbs: [list, watch]
  {{- if or (include "pointsman.hasGatewayAPI" .) (dig "ingress" "nginxConfig" "" .Values.AsMap | contains "/") }}
  # For ingress-nginx's settings and BackendTLSPolicies' CAs. Like Secrets, only the named ones are read.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
  {{- end }}
  {{- if include "pointsman.hasGatewayAPI" . }}
  {{- $judged := include "pointsman.gatewayKinds" . }}
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ $judged }}, referencegrants]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ replace "," "/status," $judged }}/status]
    verbs: [patch]
  # Listeners choose namespaces by their labels.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  # To tell the experimental channel from the standard one.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [httproutes.gateway.networking.k8s.io]
    verbs: [get]
  {{- end }}
  {{- if dig "teamAccess" "enabled" true .Values.AsMap }}
  # To learn whose a team's token is and what that user may do, and to delete those that have ended.
  - apiGroups: [pointsman.dev]
    resources: [accesstokens]
    verbs: [get, list, watch, delete]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  {{- end }}
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
  # To keep the cluster to one installation.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [pointsman-installation]
    verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "pointsman.metadata" (list . "pointsman-operator" "operator") }}
rules:
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]
  # To let gateways get the Secrets that they serve with, by name. It can grant only rights that it has itself.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [rolebindings, roles]
    verbs: [get, list, create, update, delete]
  {{- if include "pointsman.hasGatewayAPI" . }}
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles]
    resourceNames: [pointsman-gateway]
    verbs: [bind]
  {{- range $group, $resource := dict "apps" "deployments" "" "serviceaccounts, services" "policy" "poddisruptionbudgets" "rbac.authorization.k8s.io" "rolebindings" }}
  - apiGroups: [{{ quote $group }}]
    resources: [{{ $resource }}]
    verbs: [list, watch, create, patch, delete]
  {{- end }}
  {{- end }}
  {{- if .Values.dnsRecords }}
  - apiGroups: [externaldns.k8s.io]
    resources: [dnsendpoints]
    verbs: [list, watch, create, patch, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-gateway" "gateway") }}
rules:
  # To learn which namespace an egress caller is from.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  # To follow backends' pods.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
{{- if include "pointsman.hasGatewayAPI" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-gateway-api" "gateway-api") }}
rules:
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
# Each Gateway has a ServiceAccount of its own. Binding their group spares the operator any right to ClusterRoleBindings.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "pointsman.clusterMetadata" (list . "pointsman-gateway-api" "gateway-api") }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pointsman-gateway-api}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:serviceaccounts:{{ .Release.Namespace }}"}
{{- end }}
---
# No Secrets: the operator keeps a Role with the names of those that each set of pods may get.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "pointsman.metadata" (list . "pointsman-gateway" "gateway") }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
  # The agent reads its own pod, to see whether a mesh has added a sidecar.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  # The admission policy pointsman-agent-leases keeps it to its own.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, patch, delete]
{{- range $component := list "operator" "gateway" }}
{{- $name := printf "pointsman-%s" $component }}
---
apiVersion: v1
kind: ServiceAccount
{{ include "pointsman.metadata" (list $ $name $component) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "pointsman.clusterMetadata" (list $ $name $component) }}
{{ include "pointsman.binding" (list $ $name "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "pointsman.metadata" (list $ $name $component) }}
{{ include "pointsman.binding" (list $ $name "Role") }}
{{- end }}
