# A tenth of the clients get the new version, and stay on it. Testers ask for it with a header.
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: stable
spec:
  endpoints: [{service: stable, port: http}]
---
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: canary
spec:
  endpoints: [{service: canary, port: http}]
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: everyone
spec:
  hosts: [shop.example.com]
  match:
    http: {pathPrefix: /}
  split:
    - {upstream: stable, weight: 90}
    - {upstream: canary, weight: 10}
  affinity: {cookie: version, maxAge: 1h}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: testers
spec:
  hosts: [shop.example.com]
  match:
    http:
      pathPrefix: /
      headers: [{name: X-Canary, value: "yes"}]
  upstream: canary
