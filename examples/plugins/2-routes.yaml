apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: reports
  namespace: plugins-example
spec:
  endpoints:
    - url: https://reports.example
  plugins:
    items:
      - ref: request-id
---
# The jwt guard fills X-Plan from the token, so the script that follows can believe it.
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: api
  namespace: plugins-example
spec:
  upstream: reports
  hosts: [reports.localhost]
  match:
    http: {pathPrefix: /api}
  cors:
    allowedOrigins: [https://app.example]
    allowedHeaders: [Authorization]
  rateLimit: {rate: 10, window: second, burst: 30, scope: ip}
  plugins:
    items:
      - ref: jwt
        config:
          jwksUrl: https://login.example/.well-known/jwks.json
          issuer: https://login.example
          audiences: [reports]
          claimHeaders: {X-User: sub, X-Plan: plan}
      - ref: plans
        config:
          plans: [team, business]
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: admin
  namespace: plugins-example
spec:
  upstream: reports
  hosts: [reports.localhost]
  match:
    http: {pathPrefix: /admin}
  plugins:
    items:
      - ref: ip-allowlist
        config:
          cidrs: [192.0.2.0/24]
      - ref: forward-auth
        config:
          url: https://login.example/verify
          responseHeaders: [X-User]
