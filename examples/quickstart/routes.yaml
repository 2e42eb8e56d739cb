# https://pay.localhost/invoices, for callers on a paid plan.
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: invoices
  namespace: quickstart
spec:
  upstream: billing
  hosts: [pay.localhost]
  match:
    http:
      pathPrefix: /invoices
      methods: [GET]
  plugins:
    items:
      - ref: paid-plans
        config:
          plans: [pro, enterprise]
---
# With no hosts, a Route is for this namespace's workloads: http://GATEWAY:9080/proxy/billing/charges
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: charges
  namespace: quickstart
spec:
  upstream: billing
  match:
    http:
      pathPrefix: /charges
