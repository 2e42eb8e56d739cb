# Certificates on both sides of the gateway. Clients need one from the CA in the Secret partners-ca. The gateway shows
# the one in gateway-identity to the Service, and trusts only the CA in internal-ca.
apiVersion: pointsman.dev/v1alpha1
kind: Upstream
metadata:
  name: ledger
spec:
  endpoints: [{service: ledger, port: https}]
  host: ledger.internal
  tls:
    caSecret: internal-ca
    serverName: ledger.internal
    clientSecret: gateway-identity
  healthCheck: {path: /healthz}
---
apiVersion: pointsman.dev/v1alpha1
kind: Route
metadata:
  name: partners
spec:
  hosts: [shop.example.com]
  match:
    http: {pathPrefix: /}
  upstream: ledger
  tls:
    clientCA: {secretName: partners-ca}
