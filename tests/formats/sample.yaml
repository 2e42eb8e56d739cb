# One of everything that a table can hold. The stored formats beside this file were made from it, so it never changes.
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata: {name: shop}
spec: {parent: acme}
---
apiVersion: pointsman.dev/v1alpha1
kind: Domain
metadata: {name: main, namespace: acme}
spec: {domain: example.test, projects: ["*"]}
---
apiVersion: pointsman.dev/v1alpha1
kind: Domain
metadata: {name: own, namespace: blog}
spec: {domain: blog.example.test}
---
apiVersion: pointsman.dev/v1alpha1
kind: Plugin
metadata: {name: stamp, namespace: acme}
spec:
  type: transform
  source: 'fn on_request(request, config) { request.set_header("x-stamp", "yes"); }'
---
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata: {name: vendor, namespace: acme}
spec:
  endpoints: [{url: "https://api.vendor.example/base"}]
  auth: {sharing: inherit, use: {hosts: true}, ref: bearer, config: {secretRef: {name: vendor, key: token}}}
  rateLimit: {sharing: enforce, rate: 100, window: minute, burst: 20}
  plugins: {sharing: inherit, items: [{ref: stamp}]}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata: {name: vendor, namespace: acme}
spec:
  upstream: vendor
  match: {http: {pathPrefix: /v1, queryAllowlist: [page]}}
---
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata: {name: billing, namespace: shop}
spec:
  endpoints: [{url: "https://billing.example"}, {service: billing, port: 8080, weight: 3}]
  healthCheck: {path: /healthz}
  timeout: 30s
  cors: {allowedOrigins: ["https://*.example.test"], allowedMethods: [PUT], allowCredentials: true}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata: {name: pay, namespace: shop}
spec:
  upstream: billing
  hosts: [pay.example.test]
  priority: 2
  match: {http: {pathPrefix: /charge/, pathSuffixMode: disabled, methods: [PUT]}}
  protocolConfig: {httpEnabled: false}
  tls: {secretName: pay}
  headers:
    request: {set: {X-Text: "{env.HOME} {{ `a` }} $1"}, remove: [X-Debug]}
    response: {remove: [Server]}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata: {name: grpc, namespace: shop}
spec:
  upstream: billing
  hosts: [pay.example.test]
  match: {grpc: {service: pkg.Billing}}
  rateLimit: {rate: 5, scope: ip}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata: {name: lost, namespace: shop}
spec:
  upstream: missing
  hosts: ["*.example.test"]
  match: {http: {}}
  plugins: {items: [{ref: missing}]}
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata: {name: api, namespace: shop}
spec: {domain: example.test, subdomain: api, basePath: /v1, internalPath: /api, service: api, internalPort: 3000}
---
apiVersion: pointsman.dev/v1alpha1
kind: EnvironmentBackend
metadata: {name: search, namespace: shop}
spec: {pathPrefix: /search/*, upstream: "https://search.example/my%20index"}
