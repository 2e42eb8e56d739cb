apiVersion: v1
kind: Secret
metadata:
  name: vendor
  namespace: acme
stringData:
  token: replace-me
---
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: billing
  namespace: acme
spec:
  endpoints:
    - url: https://api.vendor.example
  timeout: 30s
  # Descendants use this key unless they set their own.
  auth:
    sharing: inherit
    ref: bearer
    config:
      secretRef: {name: vendor, key: token}
  # Each namespace gets this many, and none can lift it.
  rateLimit: {sharing: enforce, rate: 600, window: minute, burst: 50, scope: tenant}
  plugins:
    sharing: enforce
    items:
      - ref: request-id
---
# A Route with no hosts is an egress route.
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: billing
  namespace: acme
spec:
  upstream: billing
  match:
    http: {pathPrefix: /v1, methods: [GET, POST]}
