# What a pipeline needs for check --cluster and diff -f. It cannot read Secrets.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: pointsman-pipeline}
rules:
  - apiGroups: [pointsman.dev]
    resources: ["*"]
    verbs: [list]
  - apiGroups: [""]
    resources: [services, namespaces]
    verbs: [list]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses, ingressclasses]
    verbs: [list]
  - apiGroups: [gateway.networking.k8s.io]
    resources: ["*"]
    verbs: [list]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: pointsman-pipeline}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pointsman-pipeline}
subjects:
  - {kind: ServiceAccount, name: pipeline, namespace: ci}
