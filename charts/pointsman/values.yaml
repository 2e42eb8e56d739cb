# The image of the operator and the agents. Build it from the Dockerfile and push it where your nodes can pull it.
image:
  # The image's name, with its registry.
  repository: docker.io/library/pointsman
  # The image's tag. Default: the chart's appVersion.
  tag: ""
  # The image's digest, such as sha256:... It wins over the tag.
  digest: ""
  # When the kubelet pulls the image.
  pullPolicy: IfNotPresent
# Secrets with which the pods pull their images, such as [{name: registry}].
imagePullSecrets: []

# One gateway Deployment for each: traefik, caddy or native. Caddy closes idle connections when a certificate changes.
# The engine native has no proxy and no reloads. It is new, and has no record in production.
engines: [traefik]
# Count an object as Ready once it is in the engines' ConfigMaps. Only for proxies of your own that have no agent.
agentless: false

# Domains under which any namespace may serve hosts without a Domain. "*" turns the check off.
trustedDomains: [localhost]
# Addresses or ranges of load balancers whose X-Forwarded-For, -Host and -Proto are believed.
trustedProxies: []
# Take the client's address from a PROXY header that one of trustedProxies sends, as a TCP load balancer can.
proxyProtocol: false
# The oldest version of TLS that clients may use: 1.2 or 1.3.
tlsMinVersion: "1.2"
# Valkey or Redis, in which all gateway pods count rate limits together, such as redis://valkey.pointsman-system:6379.
rateLimitUrl: ""
# In place of rateLimitUrl, for a URL with a password: a Secret whose key url has it.
rateLimitSecret: ""
# Request headers to pass although their names have _ or ., such as api_key. On Traefik, ["*"] is all of them, and with
# any the agent relays every route.
keepUnderscoreHeaders: []
# Let objects point at the gateway's own loopback.
allowLoopback: false
# Let objects point at Services, and any Traefik Middlewares, of other namespaces.
allowCrossNamespace: false
# The limits of namespaces whose Tenants set none, named as in a Tenant, such as {maxConfigCost: 5000}.
defaultLimits: {}
# The IP:PORT to ask for the records that prove Domains. Default: the pod's resolver.
dnsServer: ""
# Where a Service's requests go unless an object says: pods, or service for its cluster IP, as a mesh needs.
# Default: pods, except beside a mesh's sidecar and for Services that set an affinity or a traffic policy.
balance: ""
# How long a missing Service, Secret or other reference is Reconciling before it is Stalled. Default: 5m.
referenceGrace: ""
# How long a namespace keeps a host that it has let go of, and a deleted guarded route returns 503. Default: 10s.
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
# Default: those of the load balancer of gateway.service.name, or of the first engine's Service.
gatewayAddresses: []

# The TLS Secret, as NAMESPACE/NAME, that is shown for hosts with no other certificate. By default that is a self-signed one.
defaultCertificate: ""

ingress:
  # Make the IngressClass pointsman.
  createClass: true
  # Make it the class of Ingresses that name none.
  isDefaultClass: false
  # Other controllers' classes to serve too, such as [nginx].
  classes: []
  # With classes: ingress-nginx's ConfigMap as NAMESPACE/NAME, whose guards hold for all of its Ingresses, or none.
  nginxConfig: ""
  # With Traefik's class: the namespaces whose objects named default hold for all of its Ingresses, or [none].
  traefikNamespaces: []
  # Write the gateway's address into those classes' Ingresses too, which moves their DNS names.
  writeStatus: false
  # The namespaces whose default backends, and Ingress rules with no host, are served.
  catchAllNamespaces: []
  # Pass TLS on to the backends of Ingresses with ingress-nginx's ssl-passthrough. It needs the engine native.
  sslPassthrough: false

gatewayAPI:
  # Serve Gateway API where its CRDs are installed. The operator then makes pods and a Service for each Gateway.
  enabled: true
  # How many pods each Gateway has. The values under gateway shape them otherwise.
  replicas: 2
  # Annotations for each Gateway's Service. Of gateway.service.annotations it gets only those that keep clients out.
  serviceAnnotations: {}
  # The labels and annotations that a Gateway's spec.infrastructure may set. List none that picks an address or a name.
  infrastructureKeys: []

# Where certificates come from for hosts without tls.secretName.
issuer:
  # self-signed gives all hosts one certificate that clients do not trust; acme orders one for each host.
  type: self-signed
  acme:
    # The URL of the CA's directory. Giving it accepts the CA's terms of service.
    directory: ""
    # The contact address of the account at the CA.
    email: ""
    # A Secret whose ca.crt signs the CA's own HTTPS, for a private CA.
    caSecret: ""
    # The port on which the CA asks for challenges. Only a private CA has another than 80.
    httpPort: 80
    # The key's id, if the CA requires external account binding.
    eabKeyId: ""
    # A Secret whose hmacKey is the key for external account binding, in base64.
    eabSecret: ""

# auto publishes each change at once; manual gathers changes in a draft.
publish: auto
# How many of the newest revisions to keep. The live one is always kept.
revisionLimit: 100
# How long a Plugin with garbageCollect must be unused before it is deleted.
pluginTTL: 30d
# How long a dead leader or agent is waited for.
leaseDuration: 15s
# The Secret of API keys. While it does not exist, only teams can sign in to the API and the dashboard.
apiKeysSecret: pointsman-api-keys

teamAccess:
  # Let whoever may edit a namespace use the commands and the dashboard for it, with no API key.
  enabled: true

log:
  # The format of the operator's and the agents' logs.
  format: json
  # The least severe messages that they log.
  level: info

# Where the pods listen. Use "[::]" in a cluster whose pods have IPv6 addresses.
listenAddress: 0.0.0.0
# Run no operator, while a backup is restored. With SQLite, the Pod pointsman-restore takes the store on standard input.
restoring: false

database:
  # A Secret with a postgres:// or mysql:// URL. Without one, the store is SQLite on a volume.
  # A new password in it needs no restart.
  existingSecret: ""
  # The key of existingSecret that has the URL.
  key: url
  # A Secret whose ca.crt signs the database's certificate. TLS is then required and the server's name is checked.
  caSecret: ""
  # The most connections that each operator keeps open to the database.
  maxConnections: 10
  # How long to wait for a connection to the database.
  connectTimeout: 10s
  # SQLite's volume. It is kept on uninstall.
  volume:
    # The size of the claim.
    size: 1Gi
    # The claim's StorageClass. Default: the cluster's. If it has none, the operator stays Pending.
    storageClass: ""
    # A PersistentVolumeClaim of your own, in place of the chart's.
    existingClaim: ""
    # Use an emptyDir and no claim. Revisions, tasks and holds are then lost with the operator's pod.
    ephemeral: false

operator:
  # How many operators run. One leads and the others stand by. More than one need database.existingSecret.
  replicas: 1
  # The requests and limits of the operator's container.
  resources:
    requests: {cpu: 50m, memory: 192Mi}
    limits: {memory: 1Gi}
  # More variables for the operator's container, such as the POINTSMAN_* variable of a flag.
  extraEnv: []
  # More annotations for the operator's pods.
  podAnnotations: {}
  # More labels for the operator's pods.
  podLabels: {}
  # The node selector of the operator's pods.
  nodeSelector: {}
  # The tolerations of the operator's pods.
  tolerations: []
  # The affinity of the operator's pods.
  affinity: {}
  # The PriorityClass of the operator's pods. Default: the chart's own.
  priorityClassName: ""

gateway:
  # How many gateway pods each engine has.
  replicas: 2
  # A HorizontalPodAutoscaler for each engine, in place of replicas.
  autoscaling:
    # Make the autoscalers. The chart then no longer sets the Deployments' replicas.
    enabled: false
    # The fewest pods of each engine.
    minReplicas: 2
    # The most pods of each engine.
    maxReplicas: 10
    # What to scale by, as in a HorizontalPodAutoscaler's spec.
    metrics:
      - type: Resource
        resource: {name: cpu, target: {type: AverageValue, averageValue: 500m}}
  images:
    # Traefik's image, of version 3.7.12 or later.
    traefik: docker.io/library/traefik:v3.7.15
    # Caddy's image, of version 2.11.5 or later.
    caddy: docker.io/library/caddy:2.11.7
  service:
    # Make one Service of this name for all engines, in place of one for each. It keeps its address when the engine changes.
    name: ""
    # The type of each engine's Service, and of each Gateway's.
    type: LoadBalancer
    # The Service's port for HTTP.
    httpPort: 80
    # The Service's port for HTTPS.
    httpsPort: 443
    # Local keeps clients' addresses; with Cluster the gateway sees a node's. Default: Local. A NodePort must choose.
    externalTrafficPolicy: ""
    # PreferDualStack or RequireDualStack give it an IPv4 and an IPv6 address. Both need listenAddress "[::]".
    ipFamilyPolicy: ""
    # Which implementation provides the load balancer, if not the cluster's default.
    loadBalancerClass: ""
    # The address ranges that the load balancer lets in. Default: all.
    loadBalancerSourceRanges: []
    # Annotations for the Service, such as a cloud's settings for its load balancer.
    annotations: {}
  # The HTTPS port that clients see, for redirects. Default: service.httpsPort.
  publicHttpsPort: null
  # How long a new pod is ready before an old one stops, so that load balancers can notice it first.
  minReadySeconds: 30
  # How long a stopping pod goes on taking connections, so that load balancers can notice first.
  drainSeconds: 10
  # On Caddy, the agent serves changed hosts until the pod has had no request and no change for this long.
  reloadWhenQuiet: 30s
  # A Secret whose ca.crt holds every authority that backends' certificates are checked against.
  caSecret: ""
  # The requests and limits of the proxy's container. The request holds about 2,000 routes on Traefik, and 10,000 on Caddy.
  proxyResources:
    requests: {cpu: 100m, memory: 384Mi}
    limits: {memory: 2Gi}
  # The requests and limits of the agent's container, which on the engine native is the whole pod.
  agentResources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 1Gi}
  # More annotations for the gateway pods.
  podAnnotations: {}
  # More labels for the gateway pods.
  podLabels: {}
  # The node selector of the gateway pods.
  nodeSelector: {}
  # The tolerations of the gateway pods.
  tolerations: []
  # The affinity of the gateway pods.
  affinity: {}
  # The PriorityClass of the gateway pods. Default: the chart's own.
  priorityClassName: ""

# The security context of every pod. Where the platform assigns users, as OpenShift does, set the three ids to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}

priorityClass:
  # Make the PriorityClass pointsman, so that a node that is short of memory evicts other pods first. It preempts none.
  create: true

crds:
  # Install the CRDs. They upgrade with the chart and are kept on uninstall.
  install: true

rbac:
  # Add Pointsman's kinds to the built-in view, edit and admin roles.
  aggregate: true

networkPolicy:
  # Make NetworkPolicies for the operator and the gateways.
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

# Objects for Prometheus and Grafana.
monitoring:
  serviceMonitor:
    # Make a ServiceMonitor for the operator and the agents. It needs the Prometheus operator's CRDs.
    enabled: false
    # How often Prometheus scrapes.
    interval: 30s
    # Labels for the ServiceMonitor, by which your Prometheus selects it.
    labels: {}
  alerts:
    # Make a PrometheusRule with Pointsman's alerts. It needs the Prometheus operator's CRDs.
    enabled: false
    # Labels for the PrometheusRule, by which your Prometheus selects it.
    labels: {}
  dashboard:
    # Make a ConfigMap with the Grafana dashboard.
    enabled: false
    # Labels for that ConfigMap, by which Grafana's sidecar finds it.
    labels: {grafana_dashboard: "1"}
