{{- if dig "teamAccess" "enabled" true .Values.AsMap }}
# The port that this opens takes only teams' tokens, and has no metrics.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "pointsman.metadata" (list . "pointsman-teams" "roles") }}
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["pointsman-operator:teams"]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
{{ include "pointsman.metadata" (list . "pointsman-teams" "roles") }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pointsman-teams}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
---
# The operator asks RBAC about the user that an AccessToken names, and records that name as an author.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "pointsman.clusterMetadata" (list . "pointsman-access-tokens" "roles") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [pointsman.dev]
        apiVersions: ["*"]
        resources: [accesstokens]
        operations: [CREATE]
  validations:
    - expression: >-
        object.spec.user == request.userInfo.username &&
        object.spec.?groups.orValue([]).all(group, group in request.userInfo.groups)
      message: an AccessToken must name the user who creates it, and only that user's groups
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "pointsman.clusterMetadata" (list . "pointsman-access-tokens" "roles") }}
spec:
  policyName: pointsman-access-tokens
  validationActions: [Deny]
{{- end }}
