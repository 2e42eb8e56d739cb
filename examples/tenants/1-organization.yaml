# What a cluster administrator applies: an organization with two projects.
apiVersion: v1
kind: Namespace
metadata:
  name: acme
---
apiVersion: v1
kind: Namespace
metadata:
  name: acme-shop
---
apiVersion: v1
kind: Namespace
metadata:
  name: acme-blog
---
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata:
  name: acme
spec:
  limits:
    maxDomains: 10
    verificationRateLimit: 5
---
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata:
  name: acme-shop
spec:
  parent: acme
---
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata:
  name: acme-blog
spec:
  parent: acme
  limits:
    maxDomainMappingsPerProject: 5
