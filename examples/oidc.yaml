# Sign-in on an HTTPRoute, for the group engineering. At the provider, register the redirect URI
# https://shop.example.com/oauth2/callback, and then store the client's secret:
#   kubectl create secret generic oidc --from-literal=clientSecret=SECRET
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  name: shop
spec:
  parentRefs: [{name: main}]
  hostnames: [shop.example.com]
  rules:
    - backendRefs: [{name: web, port: 8080}]
---
apiVersion: pointsman.dev/v1alpha1
kind: TrafficPolicy
metadata:
  name: sign-in
spec:
  targetRefs:
    - {group: gateway.networking.k8s.io, kind: HTTPRoute, name: shop}
  plugins:
    items:
      - ref: oidc
        config:
          issuer: https://login.example.com
          clientId: shop
          secretRef: {name: oidc, key: clientSecret}
          scopes: [email, groups]
          requiredClaims: {groups: engineering}
          claimHeaders: {X-Email: email}
