apiVersion: pointsman.dev/v1alpha1
kind: Domain
metadata: {name: example, namespace: shop}
spec:
  domain: example.com
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata: {name: site, namespace: shop}
spec:
  domain: example.com
  subdomain: shop
  service: web
  internalPort: 8080
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata: {name: admin, namespace: shop}
spec:
  domain: example.com
  subdomain: shop
  basePath: /admin
  stripPathEnabled: false
  service: web
  internalPort: 8080
  plugins:
    items:
      - ref: ip-allowlist
        config: {cidrs: [192.0.2.0/24]}
