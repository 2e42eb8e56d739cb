{{- /* An agent's Lease has no fixed name, so RBAC alone would let it write the leader's, and other agents'. */ -}}
{{- $accounts := printf "system:serviceaccount:%s:" .Release.Namespace }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "pointsman.clusterMetadata" (list . "pointsman-agent-leases" "gateway") }}
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
    resourceRules:
      - apiGroups: [coordination.k8s.io]
        apiVersions: ["*"]
        resources: [leases]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: is-agent
      expression: >-
        request.userInfo.username == '{{ $accounts }}pointsman-gateway' ||
        request.userInfo.username.startsWith('{{ $accounts }}pointsman-gw-')
  variables:
    - name: leases
      expression: "[object, oldObject].filter(lease, lease != null)"
    # A pod's token names the pod. Only an administrator can have one made that does not.
    - name: pods
      expression: "request.userInfo.?extra[?'authentication.kubernetes.io/pod-name'].orValue([])"
  validations:
    - expression: >-
        variables.leases.all(lease, lease.metadata.name.startsWith('pointsman-agent-') &&
        variables.pods.all(pod, lease.spec.?holderIdentity.orValue('') == pod))
      message: a gateway pod may write only its own Lease
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "pointsman.clusterMetadata" (list . "pointsman-agent-leases" "gateway") }}
spec:
  policyName: pointsman-agent-leases
  validationActions: [Deny]
