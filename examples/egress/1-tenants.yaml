# acme holds a vendor's key. Workloads of its project acme-shop call the vendor without ever seeing it.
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
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata:
  name: acme
spec: {}
---
apiVersion: pointsman.dev/v1alpha1
kind: Tenant
metadata:
  name: acme-shop
spec:
  parent: acme
