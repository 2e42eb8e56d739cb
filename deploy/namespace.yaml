apiVersion: v1
kind: Namespace
metadata:
  name: pointsman-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
