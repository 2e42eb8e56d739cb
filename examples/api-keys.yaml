# API keys with quotas. Each entry of the Secret is a consumer, and each may make 1,000 requests a day.
# Make a key with `openssl rand -hex 24`, and its hash with `printf %s KEY | sha256sum`.
apiVersion: v1
kind: Secret
metadata:
  name: api-keys
stringData:
  acme: replace-this-key
  # The hash of replace-this-key-too.
  globex: sha256:bf8d66bd3bfd322bf359b2d6965d07b160b8833c1ed770d9fbddfc8036688759
---
apiVersion: pointsman.dev/v1alpha1
kind: ServiceDomainMapping
metadata:
  name: api
spec:
  domain: api.example.com
  service: web
  internalPort: http
  plugins:
    items:
      - ref: key-auth
        config:
          secretRef: {name: api-keys}
  rateLimit: {rate: 1000, window: day, scope: consumer}
