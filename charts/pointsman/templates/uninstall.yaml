{{- /* Without the operator, a Plugin's finalizer would hold its namespace for ever, copies of credentials would stay, and statuses would claim that routes are served. This runs once the operator's rights are gone, so it can put none of them back. */ -}}
{{- define "pointsman.afterDelete" -}}
annotations:
  helm.sh/hook: post-delete
  helm.sh/hook-weight: {{ quote . }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
apiVersion: v1
kind: ServiceAccount
{{ include "pointsman.metadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 0 | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "pointsman.clusterMetadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 0 | nindent 2 }}
rules:
  - apiGroups: [pointsman.dev]
    resources: [plugins]
    verbs: [list, patch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses, ingressclasses]
    verbs: [list]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses/status]
    verbs: [patch]
  {{- if include "pointsman.hasGatewayAPI" . }}
  {{- $judged := include "pointsman.gatewayKinds" . }}
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ $judged }}]
    verbs: [list]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [{{ replace "," "/status," $judged }}/status]
    verbs: [patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
{{ include "pointsman.clusterMetadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 1 | nindent 2 }}
{{ include "pointsman.binding" (list . "pointsman-uninstall" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "pointsman.metadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 0 | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [deletecollection]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [rolebindings, roles]
    verbs: [deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "pointsman.metadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 1 | nindent 2 }}
{{ include "pointsman.binding" (list . "pointsman-uninstall" "Role") }}
---
apiVersion: batch/v1
kind: Job
{{ include "pointsman.metadata" (list . "pointsman-uninstall" "uninstall") }}
  {{- include "pointsman.afterDelete" 2 | nindent 2 }}
spec:
  backoffLimit: 4
  activeDeadlineSeconds: 240
  template:
    {{- include "pointsman.podMetadata" (list . .Values.operator (include "pointsman.labels" (list . "uninstall"))) | nindent 4 }}
    spec:
      serviceAccountName: pointsman-uninstall
      restartPolicy: Never
      {{- include "pointsman.podSettings" (list . .Values.operator) | nindent 6 }}
      containers:
        - name: release-finalizers
          {{- include "pointsman.container" . | nindent 10 }}
          args: [release-finalizers]
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
        - name: clear-statuses
          {{- include "pointsman.container" . | nindent 10 }}
          args: [clear-statuses{{ if not (include "pointsman.hasGatewayAPI" .) }}, --only-ingresses{{ end }}]
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
        - name: delete-copies
          {{- include "pointsman.container" . | nindent 10 }}
          args: [delete-copies, --namespace={{ .Release.Namespace }}]
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
