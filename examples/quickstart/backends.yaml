# Three servers that respond with the request they got. scripts/demo has no pods, and runs its own in their place.
apiVersion: v1
kind: Service
metadata: {name: web, namespace: quickstart}
spec:
  selector: {app: web}
  ports: [{port: 8081, targetPort: 8080}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: web, namespace: quickstart}
spec:
  selector: {matchLabels: {app: web}}
  template:
    metadata: {labels: {app: web}}
    spec:
      containers:
        - {name: web, image: "traefik/whoami:v1.11", args: [--name=web, --port=8080]}
---
apiVersion: v1
kind: Service
metadata: {name: search, namespace: quickstart}
spec:
  selector: {app: search}
  ports: [{port: 8082, targetPort: 8080}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: search, namespace: quickstart}
spec:
  selector: {matchLabels: {app: search}}
  template:
    metadata: {labels: {app: search}}
    spec:
      containers:
        - {name: search, image: "traefik/whoami:v1.11", args: [--name=search, --port=8080]}
---
apiVersion: v1
kind: Service
metadata: {name: billing, namespace: quickstart}
spec:
  selector: {app: billing}
  ports: [{port: 8083, targetPort: 8080}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: billing, namespace: quickstart}
spec:
  selector: {matchLabels: {app: billing}}
  template:
    metadata: {labels: {app: billing}}
    spec:
      containers:
        - {name: billing, image: "traefik/whoami:v1.11", args: [--name=billing, --port=8080]}
