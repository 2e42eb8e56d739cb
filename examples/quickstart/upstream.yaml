# A destination and its policy. The gateway adds the credential, so callers never hold it.
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: billing
  namespace: quickstart
spec:
  endpoints:
    - service: billing
      port: 8083
  timeout: 10s
  auth:
    ref: bearer
    config:
      secretRef: {name: billing, key: token}
---
apiVersion: v1
kind: Secret
metadata:
  name: billing
  namespace: quickstart
stringData:
  token: example-token
