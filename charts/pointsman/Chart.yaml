apiVersion: v2
name: pointsman
description: A Kubernetes operator that routes traffic through Caddy, Traefik or its own engine
type: application
version: 0.2.0
appVersion: 0.2.0
# For sidecar containers and the preStop sleep action.
kubeVersion: ">=1.30.0-0"
keywords: [operator, gateway, ingress, caddy, traefik]
