# The image of the operator and the agents. Build it from the Dockerfile and push it where your nodes can pull it.
image:
  repository: docker.io/library/pointsman
  tag: "" # default: the chart's appVersion
  digest: "" # wins over the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One gateway Deployment for each: traefik, caddy or both. Caddy closes connections whenever it reloads.
engines: [traefik]

# Domains under which any namespace may serve hosts without a Domain. "*" turns the check off.
trustedDomains: [localhost]
# Addresses or ranges of load balancers whose X-Forwarded-For, -Host and -Proto are believed.
trustedProxies: []
# Take the client's address from a PROXY header that one of trustedProxies sends, as a TCP load balancer can.
proxyProtocol: false
# Valkey or Redis, in which all gateway pods count rate limits together, such as redis://valkey.pointsman-system:6379.
rateLimitUrl: ""
# In its place, for a URL with a password: a Secret whose key url has it.
rateLimitSecret: ""
# Request headers to pass although their names have _ or ., such as api_key. On Traefik, ["*"] is all of them, and with
# any the agent relays every route.
keepUnderscoreHeaders: []
# Let objects point at the gateway's own loopback, or at Services of other namespaces.
allowLoopback: false
allowCrossNamespace: false
# The IP:PORT to ask for the records that prove Domains. Default: the pod's resolver.
dnsServer: ""
# Where a Service's requests go unless an object says: pods, or service for its cluster IP, as a mesh needs.
# Default: pods, except beside a mesh's sidecar and for Services that set an affinity or a traffic policy.
balance: ""
# How long a missing Service, Secret or other reference is Reconciling before it is Stalled. Default: 5m.
referenceGrace: ""
# How long a namespace keeps a host that it has let go of, and a deleted guarded route answers 503. Default: 10s.
hostGrace: ""
# Where the Lease is that keeps the cluster to one installation. Default: kube-system, which GKE Autopilot closes.
# Tenants must not be able to write there.
installationLeaseNamespace: ""

# Count requests by the object that served them, for Prometheus, the dashboard and pointsman top.
requestMetrics: true
# Write one JSON line a request to the log of each gateway pod's agent container.
accessLog: false
# An OpenTelemetry collector that takes traces as OTLP over HTTP, such as http://collector.monitoring:4318.
otlpEndpoint: ""
# The share of requests to trace, from 0 to 1, where the client's traceparent does not decide. Default: 1.
traceRatio: null

# Keep a DNSEndpoint for each served host, from which external-dns makes its records. It needs that CRD.
dnsRecords: false
# The IP addresses, or the one host name, that statuses and DNS records give for the gateway.
# Default: those of the load balancer of the first engine's Service.
gatewayAddresses: []

# Where certificates come from for hosts without tls.secretName.
issuer:
  type: self-signed # or acme
  acme:
    directory: "" # giving it accepts the CA's terms of service
    email: ""
    caSecret: "" # a Secret whose ca.crt signs the CA's own HTTPS, for a private CA
    httpPort: 80 # where the CA asks for challenges; only a private CA has another
    # External account binding, if the CA requires it: the key's id, and a Secret whose hmacKey is the key in base64.
    eabKeyId: ""
    eabSecret: ""

# auto publishes each change at once; manual gathers changes in a draft.
publish: auto
revisionLimit: 100
# How long a Plugin with garbageCollect must be unused before it is deleted.
pluginTTL: 30d
# How long a dead leader or agent is waited for.
leaseDuration: 15s
# The Secret of API keys. While it does not exist, the API and the dashboard are off.
apiKeysSecret: pointsman-api-keys

log:
  format: json # or text
  level: info

# Where the pods listen. Use "[::]" in a cluster whose pods have only IPv6 addresses.
listenAddress: 0.0.0.0

database:
  # A Secret with a postgres:// or mysql:// URL. Without one, the store is SQLite on a volume.
  # A new password in it needs no restart.
  existingSecret: ""
  key: url
  # A Secret whose ca.crt signs PostgreSQL's certificate. TLS is then required and the server's name is checked.
  caSecret: ""
  maxConnections: 10
  connectTimeout: 10s
  # SQLite's volume. It is kept on uninstall.
  volume:
    size: 1Gi
    storageClass: "" # default: the cluster's. If it has none, the operator stays Pending
    existingClaim: ""
    # Use an emptyDir and no claim. Revisions, tasks and holds are then lost with the operator's pod.
    ephemeral: false

operator:
  replicas: 1 # more need database.existingSecret
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}
  extraEnv: []
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

gateway:
  replicas: 2 # of each engine
  # A HorizontalPodAutoscaler for each engine, in place of replicas.
  autoscaling:
    enabled: false
    minReplicas: 2
    maxReplicas: 10
    metrics:
      - type: Resource
        resource: {name: cpu, target: {type: AverageValue, averageValue: 500m}}
  images:
    traefik: docker.io/library/traefik:v3.7.15 # at least 3.7.12
    caddy: docker.io/library/caddy:2.11.7 # at least 2.11.5
  service:
    type: LoadBalancer
    httpPort: 80
    httpsPort: 443
    externalTrafficPolicy: "" # Local keeps clients' addresses
    loadBalancerClass: ""
    loadBalancerSourceRanges: []
    annotations: {}
  # The HTTPS port that clients see, for redirects. Default: service.httpsPort.
  publicHttpsPort: null
  # How long a new pod is ready before an old one stops, so that load balancers can notice it first.
  minReadySeconds: 30
  # How long a stopping pod goes on taking connections, so that load balancers can notice first.
  drainSeconds: 10
  # A Secret whose ca.crt holds every authority that backends' certificates are checked against.
  caSecret: ""
  proxyResources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 2Gi}
  agentResources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 1Gi}
  podAnnotations: {}
  podLabels: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  priorityClassName: ""

# For every pod. Where the platform assigns users, as OpenShift does, set the three ids to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

crds:
  # They upgrade with the chart and are kept on uninstall.
  install: true

rbac:
  # Add Pointsman's kinds to the built-in view, edit and admin roles.
  aggregate: true

networkPolicy:
  enabled: true
  # Who may reach metrics, the API and the dashboard.
  adminFrom:
    - namespaceSelector: {}
  # Who besides the operator may read the agents' series by object, which name every tenant's. List your Prometheus:
  # [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
  metricsFrom: []
  # Where gateways may connect. This leaves out link-local addresses, such as a cloud's metadata service, which a
  # tenant's host name could come to resolve to.
  gatewayEgress:
    - to:
        - namespaceSelector: {}
        - ipBlock: {cidr: 0.0.0.0/0, except: [169.254.0.0/16, 100.100.100.200/32, 168.63.129.16/32, 192.0.0.192/32]}
        - ipBlock: {cidr: "::/0", except: ["fe80::/10", "fd00:ec2::/32", "fd20:ce::254/128"]}
    # DNS and the API server, which some network plugins match with no ipBlock.
    - ports: [{port: 53, protocol: UDP}, {port: 53}, {port: 443}, {port: 6443}]
    # NodeLocal DNSCache. EKS's policy agent lets the `except` above win over a rule that names no address.
    - to: [{ipBlock: {cidr: 169.254.20.10/32}}]
      ports: [{port: 53, protocol: UDP}, {port: 53}]

# The first two need the Prometheus operator's CRDs.
monitoring:
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  alerts:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
