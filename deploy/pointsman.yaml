# Made from the chart by: scripts/render-deploy > deploy/pointsman.yaml
---
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: pointsman
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: priority
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
value: 1000000
# Any pod may name a class, so one that preempts would let a tenant evict others' pods.
preemptionPolicy: Never
description: Keeps Pointsman's pods on a node that is short of memory, and schedules them first.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: operator
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 9020}]
      from:
        - namespaceSelector: {}
    # For the API server, which no selector names. Only teams' tokens open this port.
    - ports: [{port: 9023}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pointsman-gateway
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: gateway
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8080}, {port: 8443}]
    - ports: [{port: 9080}]
      from: [{namespaceSelector: {}}]
    - ports: [{port: 9022}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: operator
    - ports: [{port: 9021}]
      from:
        - namespaceSelector: {}
  egress:
    - to:
      - namespaceSelector: {}
      - ipBlock:
          cidr: 0.0.0.0/0
          except:
          - 169.254.0.0/16
          - 100.100.100.200/32
          - 168.63.129.16/32
          - 192.0.0.192/32
      - ipBlock:
          cidr: ::/0
          except:
          - fe80::/10
          - fd00:ec2::/32
          - fd20:ce::254/128
    - ports:
      - port: 53
        protocol: UDP
      - port: 53
      - port: 443
      - port: 6443
    - ports:
      - port: 53
        protocol: UDP
      - port: 53
      to:
      - ipBlock:
          cidr: 169.254.20.10/32
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pointsman-gateway-api
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway-api
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: gateway-api
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8080}, {port: 8443}]
    # The ports of a Gateway's listeners.
    - ports: [{port: 10000, endPort: 30063}, {port: 10000, endPort: 30063, protocol: UDP}]
    - ports: [{port: 9022}]
      from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: operator
    - ports: [{port: 9021}]
      from:
        - namespaceSelector: {}
  egress:
    - to:
      - namespaceSelector: {}
      - ipBlock:
          cidr: 0.0.0.0/0
          except:
          - 169.254.0.0/16
          - 100.100.100.200/32
          - 168.63.129.16/32
          - 192.0.0.192/32
      - ipBlock:
          cidr: ::/0
          except:
          - fe80::/10
          - fd00:ec2::/32
          - fd20:ce::254/128
    - ports:
      - port: 53
        protocol: UDP
      - port: 53
      - port: 443
      - port: 6443
    - ports:
      - port: 53
        protocol: UDP
      - port: 53
      to:
      - ipBlock:
          cidr: 169.254.20.10/32
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pointsman-traefik
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: gateway
      pointsman.dev/engine: traefik
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pointsman-gateway
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: pointsman-gateway-template
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
data:
  caddy: "[{\"apiVersion\":\"v1\",\"kind\":\"ServiceAccount\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}},{\"apiVersion\":\"rbac.authorization.k8s.io/v1\",\"kind\":\"RoleBinding\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"roleRef\":{\"apiGroup\":\"rbac.authorization.k8s.io\",\"kind\":\"Role\",\"name\":\"pointsman-gateway\"},\"subjects\":[{\"kind\":\"ServiceAccount\",\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}]},{\"apiVersion\":\"apps/v1\",\"kind\":\"Deployment\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"minReadySeconds\":30,\"replicas\":2,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"strategy\":{\"rollingUpdate\":{\"maxSurge\":\"25%\",\"maxUnavailable\":0},\"type\":\"RollingUpdate\"},\"template\":{\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/instance\":\"pointsman\",\"app.kubernetes.io/managed-by\":\"Helm\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/engine\":\"caddy\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"spec\":{\"automountServiceAccountToken\":false,\"containers\":[{\"args\":[\"run\",\"--config=/run/pointsman/caddy.json\",\"--envfile=/run/pointsman/caddy.env\"],\"command\":[\"caddy\"],\"env\":[{\"name\":\"XDG_DATA_HOME\",\"value\":\"/tmp\"},{\"name\":\"XDG_CONFIG_HOME\",\"value\":\"/tmp\"}],\"image\":\"docker.io/library/caddy:2.11.7\",\"lifecycle\":{\"preStop\":{\"sleep\":{\"seconds\":10}}},\"name\":\"proxy\",\"ports\":[{\"containerPort\":8080,\"name\":\"http\"},{\"containerPort\":8443,\"name\":\"https\"},{\"containerPort\":9080,\"name\":\"egress\"}],\"readinessProbe\":{\"httpGet\":{\"path\":\"/readyz\",\"port\":9021},\"initialDelaySeconds\":1,\"periodSeconds\":2,\"timeoutSeconds\":2},\"resources\":{\"limits\":{\"memory\":\"2Gi\"},\"requests\":{\"cpu\":\"100m\",\"memory\":\"384Mi\"}},\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"add\":[\"NET_BIND_SERVICE\"],\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"},{\"mountPath\":\"/tmp\",\"name\":\"tmp\"}]}],\"enableServiceLinks\":false,\"initContainers\":[{\"args\":[\"agent\",\"--identity=$(POD_NAME)\",\"--lease-duration=15s\",\"--log-format=json\",\"--log-level=info\",\"--http-listen=0.0.0.0:8080\",\"--https-listen=0.0.0.0:8443\",\"--public-https-port=443\",\"--tls-min-version=1.2\",\"--engine=caddy\",\"--bundle-engine=traefik\",\"--listen=0.0.0.0:9021\",\"--egress-listen=127.0.0.1:9080\",\"--run-dir=/run/pointsman\",\"--check-listen=127.0.0.1:9081\",\"--control-listen=127.0.0.1:9082\",\"--metrics-listen=0.0.0.0:9022\",\"--pod-ip=$(POD_IP)\",\"--request-metrics=true\",\"--reload-when-quiet=30s\",\"--init\"],\"env\":[{\"name\":\"POD_NAME\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"metadata.name\"}}},{\"name\":\"POD_IP\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"status.podIP\"}}},{\"name\":\"POINTSMAN_MEMORY_LIMIT\",\"valueFrom\":{\"resourceFieldRef\":{\"divisor\":\"1\",\"resource\":\"limits.memory\"}}}],\"image\":\"docker.io/library/pointsman:0.2.0\",\"imagePullPolicy\":\"IfNotPresent\",\"name\":\"init\",\"resources\":{\"limits\":{\"memory\":\"1Gi\"},\"requests\":{\"cpu\":\"50m\",\"memory\":\"128Mi\"}},\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"}]},{\"args\":[\"agent\",\"--identity=$(POD_NAME)\",\"--lease-duration=15s\",\"--log-format=json\",\"--log-level=info\",\"--http-listen=0.0.0.0:8080\",\"--https-listen=0.0.0.0:8443\",\"--public-https-port=443\",\"--tls-min-version=1.2\",\"--engine=caddy\",\"--bundle-engine=traefik\",\"--listen=0.0.0.0:9021\",\"--egress-listen=127.0.0.1:9080\",\"--run-dir=/run/pointsman\",\"--check-listen=127.0.0.1:9081\",\"--control-listen=127.0.0.1:9082\",\"--metrics-listen=0.0.0.0:9022\",\"--pod-ip=$(POD_IP)\",\"--request-metrics=true\",\"--reload-when-quiet=30s\"],\"env\":[{\"name\":\"POD_NAME\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"metadata.name\"}}},{\"name\":\"POD_IP\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"status.podIP\"}}},{\"name\":\"POINTSMAN_MEMORY_LIMIT\",\"valueFrom\":{\"resourceFieldRef\":{\"divisor\":\"1\",\"resource\":\"limits.memory\"}}}],\"image\":\"docker.io/library/pointsman:0.2.0\",\"imagePullPolicy\":\"IfNotPresent\",\"livenessProbe\":{\"failureThreshold\":6,\"httpGet\":{\"path\":\"/healthz\",\"port\":\"admin\"},\"periodSeconds\":10,\"timeoutSeconds\":5},\"name\":\"agent\",\"ports\":[{\"containerPort\":9021,\"name\":\"admin\"},{\"containerPort\":9022,\"name\":\"metrics\"}],\"readinessProbe\":{\"httpGet\":{\"path\":\"/readyz\",\"port\":\"admin\"},\"periodSeconds\":2,\"timeoutSeconds\":2},\"resources\":{\"limits\":{\"memory\":\"1Gi\"},\"requests\":{\"cpu\":\"50m\",\"memory\":\"128Mi\"}},\"restartPolicy\":\"Always\",\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"},{\"mountPath\":\"/var/run/secrets/kubernetes.io/serviceaccount\",\"name\":\"token\",\"readOnly\":true}]}],\"priorityClassName\":\"pointsman\",\"securityContext\":{\"fsGroup\":65532,\"runAsGroup\":65532,\"runAsNonRoot\":true,\"runAsUser\":65532,\"seccompProfile\":{\"type\":\"RuntimeDefault\"}},\"serviceAccountName\":\"GATEWAY_WORKLOAD\",\"terminationGracePeriodSeconds\":40,\"topologySpreadConstraints\":[{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"kubernetes.io/hostname\",\"whenUnsatisfiable\":\"ScheduleAnyway\"},{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"topology.kubernetes.io/zone\",\"whenUnsatisfiable\":\"ScheduleAnyway\"}],\"volumes\":[{\"emptyDir\":{\"medium\":\"Memory\",\"sizeLimit\":\"128Mi\"},\"name\":\"run\"},{\"emptyDir\":{\"medium\":\"Memory\",\"sizeLimit\":\"64Mi\"},\"name\":\"requests\"},{\"emptyDir\":{},\"name\":\"tmp\"},{\"name\":\"token\",\"projected\":{\"sources\":[{\"serviceAccountToken\":{\"path\":\"token\"}},{\"configMap\":{\"items\":[{\"key\":\"ca.crt\",\"path\":\"ca.crt\"}],\"name\":\"kube-root-ca.crt\"}},{\"downwardAPI\":{\"items\":[{\"fieldRef\":{\"fieldPath\":\"metadata.namespace\"},\"path\":\"namespace\"}]}}]}}]}}}},{\"apiVersion\":\"v1\",\"kind\":\"Service\",\"metadata\":{\"annotations\":{},\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"externalTrafficPolicy\":\"Local\",\"selector\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"type\":\"LoadBalancer\"}},{\"apiVersion\":\"policy/v1\",\"kind\":\"PodDisruptionBudget\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"maxUnavailable\":1,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"unhealthyPodEvictionPolicy\":\"AlwaysAllow\"}}]"
  traefik: "[{\"apiVersion\":\"v1\",\"kind\":\"ServiceAccount\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}},{\"apiVersion\":\"rbac.authorization.k8s.io/v1\",\"kind\":\"RoleBinding\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"roleRef\":{\"apiGroup\":\"rbac.authorization.k8s.io\",\"kind\":\"Role\",\"name\":\"pointsman-gateway\"},\"subjects\":[{\"kind\":\"ServiceAccount\",\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}]},{\"apiVersion\":\"apps/v1\",\"kind\":\"Deployment\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"minReadySeconds\":30,\"replicas\":2,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"strategy\":{\"rollingUpdate\":{\"maxSurge\":\"25%\",\"maxUnavailable\":0},\"type\":\"RollingUpdate\"},\"template\":{\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/instance\":\"pointsman\",\"app.kubernetes.io/managed-by\":\"Helm\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/engine\":\"traefik\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"spec\":{\"automountServiceAccountToken\":false,\"containers\":[{\"args\":[\"--configFile=/run/pointsman/traefik.yaml\"],\"command\":[\"traefik\"],\"env\":[{\"name\":\"XDG_DATA_HOME\",\"value\":\"/tmp\"},{\"name\":\"XDG_CONFIG_HOME\",\"value\":\"/tmp\"},{\"name\":\"GOGC\",\"value\":\"400\"},{\"name\":\"GOMEMLIMIT\",\"value\":\"1536MiB\"}],\"image\":\"docker.io/library/traefik:v3.7.15\",\"lifecycle\":{\"preStop\":{\"sleep\":{\"seconds\":10}}},\"name\":\"proxy\",\"ports\":[{\"containerPort\":8080,\"name\":\"http\"},{\"containerPort\":8443,\"name\":\"https\"},{\"containerPort\":9080,\"name\":\"egress\"}],\"readinessProbe\":{\"httpGet\":{\"path\":\"/readyz\",\"port\":9021},\"initialDelaySeconds\":1,\"periodSeconds\":2,\"timeoutSeconds\":2},\"resources\":{\"limits\":{\"memory\":\"2Gi\"},\"requests\":{\"cpu\":\"100m\",\"memory\":\"384Mi\"}},\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"},{\"mountPath\":\"/tmp\",\"name\":\"tmp\"}]}],\"enableServiceLinks\":false,\"initContainers\":[{\"args\":[\"agent\",\"--identity=$(POD_NAME)\",\"--lease-duration=15s\",\"--log-format=json\",\"--log-level=info\",\"--http-listen=0.0.0.0:8080\",\"--https-listen=0.0.0.0:8443\",\"--public-https-port=443\",\"--tls-min-version=1.2\",\"--engine=traefik\",\"--listen=0.0.0.0:9021\",\"--egress-listen=127.0.0.1:9080\",\"--run-dir=/run/pointsman\",\"--check-listen=127.0.0.1:9081\",\"--control-listen=127.0.0.1:9082\",\"--metrics-listen=0.0.0.0:9022\",\"--pod-ip=$(POD_IP)\",\"--request-metrics=true\",\"--init\"],\"env\":[{\"name\":\"POD_NAME\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"metadata.name\"}}},{\"name\":\"POD_IP\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"status.podIP\"}}},{\"name\":\"POINTSMAN_MEMORY_LIMIT\",\"valueFrom\":{\"resourceFieldRef\":{\"divisor\":\"1\",\"resource\":\"limits.memory\"}}}],\"image\":\"docker.io/library/pointsman:0.2.0\",\"imagePullPolicy\":\"IfNotPresent\",\"name\":\"init\",\"resources\":{\"limits\":{\"memory\":\"1Gi\"},\"requests\":{\"cpu\":\"50m\",\"memory\":\"128Mi\"}},\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"}]},{\"args\":[\"agent\",\"--identity=$(POD_NAME)\",\"--lease-duration=15s\",\"--log-format=json\",\"--log-level=info\",\"--http-listen=0.0.0.0:8080\",\"--https-listen=0.0.0.0:8443\",\"--public-https-port=443\",\"--tls-min-version=1.2\",\"--engine=traefik\",\"--listen=0.0.0.0:9021\",\"--egress-listen=127.0.0.1:9080\",\"--run-dir=/run/pointsman\",\"--check-listen=127.0.0.1:9081\",\"--control-listen=127.0.0.1:9082\",\"--metrics-listen=0.0.0.0:9022\",\"--pod-ip=$(POD_IP)\",\"--request-metrics=true\"],\"env\":[{\"name\":\"POD_NAME\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"metadata.name\"}}},{\"name\":\"POD_IP\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"status.podIP\"}}},{\"name\":\"POINTSMAN_MEMORY_LIMIT\",\"valueFrom\":{\"resourceFieldRef\":{\"divisor\":\"1\",\"resource\":\"limits.memory\"}}}],\"image\":\"docker.io/library/pointsman:0.2.0\",\"imagePullPolicy\":\"IfNotPresent\",\"livenessProbe\":{\"failureThreshold\":6,\"httpGet\":{\"path\":\"/healthz\",\"port\":\"admin\"},\"periodSeconds\":10,\"timeoutSeconds\":5},\"name\":\"agent\",\"ports\":[{\"containerPort\":9021,\"name\":\"admin\"},{\"containerPort\":9022,\"name\":\"metrics\"}],\"readinessProbe\":{\"httpGet\":{\"path\":\"/readyz\",\"port\":\"admin\"},\"periodSeconds\":2,\"timeoutSeconds\":2},\"resources\":{\"limits\":{\"memory\":\"1Gi\"},\"requests\":{\"cpu\":\"50m\",\"memory\":\"128Mi\"}},\"restartPolicy\":\"Always\",\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/run/pointsman\",\"name\":\"run\"},{\"mountPath\":\"/run/pointsman/log\",\"name\":\"requests\"},{\"mountPath\":\"/var/run/secrets/kubernetes.io/serviceaccount\",\"name\":\"token\",\"readOnly\":true}]}],\"priorityClassName\":\"pointsman\",\"securityContext\":{\"fsGroup\":65532,\"runAsGroup\":65532,\"runAsNonRoot\":true,\"runAsUser\":65532,\"seccompProfile\":{\"type\":\"RuntimeDefault\"}},\"serviceAccountName\":\"GATEWAY_WORKLOAD\",\"terminationGracePeriodSeconds\":40,\"topologySpreadConstraints\":[{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"kubernetes.io/hostname\",\"whenUnsatisfiable\":\"ScheduleAnyway\"},{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"topology.kubernetes.io/zone\",\"whenUnsatisfiable\":\"ScheduleAnyway\"}],\"volumes\":[{\"emptyDir\":{\"medium\":\"Memory\",\"sizeLimit\":\"128Mi\"},\"name\":\"run\"},{\"emptyDir\":{\"medium\":\"Memory\",\"sizeLimit\":\"64Mi\"},\"name\":\"requests\"},{\"emptyDir\":{},\"name\":\"tmp\"},{\"name\":\"token\",\"projected\":{\"sources\":[{\"serviceAccountToken\":{\"path\":\"token\"}},{\"configMap\":{\"items\":[{\"key\":\"ca.crt\",\"path\":\"ca.crt\"}],\"name\":\"kube-root-ca.crt\"}},{\"downwardAPI\":{\"items\":[{\"fieldRef\":{\"fieldPath\":\"metadata.namespace\"},\"path\":\"namespace\"}]}}]}}]}}}},{\"apiVersion\":\"v1\",\"kind\":\"Service\",\"metadata\":{\"annotations\":{},\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"externalTrafficPolicy\":\"Local\",\"selector\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"type\":\"LoadBalancer\"}},{\"apiVersion\":\"policy/v1\",\"kind\":\"PodDisruptionBudget\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"maxUnavailable\":1,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"unhealthyPodEvictionPolicy\":\"AlwaysAllow\"}}]"
  native: "[{\"apiVersion\":\"v1\",\"kind\":\"ServiceAccount\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}},{\"apiVersion\":\"rbac.authorization.k8s.io/v1\",\"kind\":\"RoleBinding\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"roleRef\":{\"apiGroup\":\"rbac.authorization.k8s.io\",\"kind\":\"Role\",\"name\":\"pointsman-gateway\"},\"subjects\":[{\"kind\":\"ServiceAccount\",\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"}]},{\"apiVersion\":\"apps/v1\",\"kind\":\"Deployment\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"minReadySeconds\":30,\"replicas\":2,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"strategy\":{\"rollingUpdate\":{\"maxSurge\":\"25%\",\"maxUnavailable\":0},\"type\":\"RollingUpdate\"},\"template\":{\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/instance\":\"pointsman\",\"app.kubernetes.io/managed-by\":\"Helm\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/engine\":\"native\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"spec\":{\"automountServiceAccountToken\":false,\"containers\":[{\"args\":[\"agent\",\"--identity=$(POD_NAME)\",\"--lease-duration=15s\",\"--log-format=json\",\"--log-level=info\",\"--http-listen=0.0.0.0:8080\",\"--https-listen=0.0.0.0:8443\",\"--public-https-port=443\",\"--tls-min-version=1.2\",\"--engine=native\",\"--bundle-engine=traefik\",\"--listen=0.0.0.0:9021\",\"--egress-listen=127.0.0.1:9080\",\"--metrics-listen=0.0.0.0:9022\",\"--pod-ip=$(POD_IP)\",\"--request-metrics=true\"],\"env\":[{\"name\":\"POD_NAME\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"metadata.name\"}}},{\"name\":\"POD_IP\",\"valueFrom\":{\"fieldRef\":{\"fieldPath\":\"status.podIP\"}}},{\"name\":\"POINTSMAN_MEMORY_LIMIT\",\"valueFrom\":{\"resourceFieldRef\":{\"divisor\":\"1\",\"resource\":\"limits.memory\"}}}],\"image\":\"docker.io/library/pointsman:0.2.0\",\"imagePullPolicy\":\"IfNotPresent\",\"lifecycle\":{\"preStop\":{\"sleep\":{\"seconds\":10}}},\"livenessProbe\":{\"failureThreshold\":6,\"httpGet\":{\"path\":\"/healthz\",\"port\":\"admin\"},\"periodSeconds\":10,\"timeoutSeconds\":5},\"name\":\"agent\",\"ports\":[{\"containerPort\":9021,\"name\":\"admin\"},{\"containerPort\":9022,\"name\":\"metrics\"}],\"readinessProbe\":{\"httpGet\":{\"path\":\"/readyz\",\"port\":\"admin\"},\"periodSeconds\":2,\"timeoutSeconds\":2},\"resources\":{\"limits\":{\"memory\":\"1Gi\"},\"requests\":{\"cpu\":\"50m\",\"memory\":\"128Mi\"}},\"securityContext\":{\"allowPrivilegeEscalation\":false,\"capabilities\":{\"drop\":[\"ALL\"]},\"readOnlyRootFilesystem\":true},\"volumeMounts\":[{\"mountPath\":\"/var/run/secrets/kubernetes.io/serviceaccount\",\"name\":\"token\",\"readOnly\":true}]}],\"enableServiceLinks\":false,\"priorityClassName\":\"pointsman\",\"securityContext\":{\"fsGroup\":65532,\"runAsGroup\":65532,\"runAsNonRoot\":true,\"runAsUser\":65532,\"seccompProfile\":{\"type\":\"RuntimeDefault\"}},\"serviceAccountName\":\"GATEWAY_WORKLOAD\",\"terminationGracePeriodSeconds\":40,\"topologySpreadConstraints\":[{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"kubernetes.io/hostname\",\"whenUnsatisfiable\":\"ScheduleAnyway\"},{\"labelSelector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"maxSkew\":1,\"topologyKey\":\"topology.kubernetes.io/zone\",\"whenUnsatisfiable\":\"ScheduleAnyway\"}],\"volumes\":[{\"name\":\"token\",\"projected\":{\"sources\":[{\"serviceAccountToken\":{\"path\":\"token\"}},{\"configMap\":{\"items\":[{\"key\":\"ca.crt\",\"path\":\"ca.crt\"}],\"name\":\"kube-root-ca.crt\"}},{\"downwardAPI\":{\"items\":[{\"fieldRef\":{\"fieldPath\":\"metadata.namespace\"},\"path\":\"namespace\"}]}}]}}]}}}},{\"apiVersion\":\"v1\",\"kind\":\"Service\",\"metadata\":{\"annotations\":{},\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"externalTrafficPolicy\":\"Local\",\"selector\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"type\":\"LoadBalancer\"}},{\"apiVersion\":\"policy/v1\",\"kind\":\"PodDisruptionBudget\",\"metadata\":{\"labels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/managed-by\":\"pointsman\",\"app.kubernetes.io/name\":\"pointsman\",\"app.kubernetes.io/version\":\"0.2.0\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"},\"name\":\"GATEWAY_WORKLOAD\",\"namespace\":\"pointsman-system\"},\"spec\":{\"maxUnavailable\":1,\"selector\":{\"matchLabels\":{\"app.kubernetes.io/component\":\"gateway-api\",\"app.kubernetes.io/name\":\"pointsman\",\"pointsman.dev/gateway\":\"GATEWAY_WORKLOAD\"}},\"unhealthyPodEvictionPolicy\":\"AlwaysAllow\"}}]"
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: pointsman-data
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: 1Gi}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pointsman-operator
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [pointsman.dev]
    resources: [domains, environmentbackends, plugins, routes, servicedomainmappings, trafficpolicies, upstreams, tenants]
    verbs: [get, list, watch]
  - apiGroups: [pointsman.dev]
    resources: [domains/status, environmentbackends/status, plugins/status, routes/status, servicedomainmappings/status, trafficpolicies/status, upstreams/status, tenants/status]
    verbs: [patch]
  # For the finalizer, and for collecting unused Plugins that ask for it.
  - apiGroups: [pointsman.dev]
    resources: [plugins]
    verbs: [patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  # To know which namespace has each pod address. Only names and addresses are kept.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # It watches their metadata, and reads only those that objects name. RBAC cannot say that.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses, ingressclasses]
    verbs: [list, watch]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses/status]
    verbs: [patch]
  # Traefik's annotations on an Ingress name these.
  - apiGroups: [traefik.io, traefik.containo.us]
    resources: [middlewares, tlsoptions, serverstransports]
    verbs: [list, watch]
  # For ingress-nginx's settings and BackendTLSPolicies' CAs. Like Secrets, only the named ones are read.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [backendtlspolicies, gatewayclasses, gateways, grpcroutes, httproutes, listenersets, tcproutes, tlsroutes, udproutes, referencegrants]
    verbs: [list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [backendtlspolicies/status, gatewayclasses/status, gateways/status, grpcroutes/status, httproutes/status, listenersets/status, tcproutes/status, tlsroutes/status, udproutes/status]
    verbs: [patch]
  # Listeners choose namespaces by their labels.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list, watch]
  # To tell the experimental channel from the standard one.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [httproutes.gateway.networking.k8s.io]
    verbs: [get]
  # To learn whose a team's token is and what that user may do, and to delete those that have ended.
  - apiGroups: [pointsman.dev]
    resources: [accesstokens]
    verbs: [get, list, watch, delete]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
  # To keep the cluster to one installation.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [pointsman-installation]
    verbs: [get, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pointsman-gateway
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  # To learn which namespace an egress caller is from.
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  # To follow backends' pods.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pointsman-gateway-api
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway-api
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pointsman-view
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [pointsman.dev]
    resources: [domains, environmentbackends, plugins, routes, servicedomainmappings, trafficpolicies, upstreams, tenants]
    verbs: [get, list, watch]
  - apiGroups: [gateway.networking.k8s.io]
    resources: [backendtlspolicies, grpcroutes, httproutes, listenersets, referencegrants, tcproutes, tlsroutes, udproutes, gateways]
    verbs: [get, list, watch]
---
# No Tenants, which set quotas, and no status, which holds a Domain's proof.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pointsman-edit
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [pointsman.dev]
    resources: [domains, environmentbackends, plugins, routes, servicedomainmappings, trafficpolicies, upstreams]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  # No Gateways: each gets pods and a load balancer, also from other controllers.
  - apiGroups: [gateway.networking.k8s.io]
    resources: [backendtlspolicies, grpcroutes, httproutes, listenersets, referencegrants, tcproutes, tlsroutes, udproutes]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
  # To sign in to the operator's API and dashboard, and to end a session.
  - apiGroups: [pointsman.dev]
    resources: [accesstokens]
    verbs: [get, list, watch, create, delete, deletecollection]
  # There are no such objects. The operator asks for this right before a rollback or a resume.
  - apiGroups: [pointsman.dev]
    resources: [rollbacks]
    verbs: [create]
---
# Each Gateway has a ServiceAccount of its own. Binding their group spares the operator any right to ClusterRoleBindings.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: pointsman-gateway-api
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway-api
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pointsman-gateway-api}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:serviceaccounts:pointsman-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: pointsman-operator
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pointsman-operator}
subjects:
  - {kind: ServiceAccount, name: pointsman-operator, namespace: "pointsman-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: pointsman-gateway
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pointsman-gateway}
subjects:
  - {kind: ServiceAccount, name: pointsman-gateway, namespace: "pointsman-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, list, watch, create, update, delete]
  # To let gateways get the Secrets that they serve with, by name. It can grant only rights that it has itself.
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [rolebindings, roles]
    verbs: [get, list, create, update, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles]
    resourceNames: [pointsman-gateway]
    verbs: [bind]
  - apiGroups: [""]
    resources: [serviceaccounts, services]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: ["apps"]
    resources: [deployments]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: ["policy"]
    resources: [poddisruptionbudgets]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: ["rbac.authorization.k8s.io"]
    resources: [rolebindings]
    verbs: [list, watch, create, patch, delete]
---
# No Secrets: the operator keeps a Role with the names of those that each set of pods may get.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pointsman-gateway
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
  # The agent reads its own pod, to see whether a mesh has added a sidecar.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get]
  # The admission policy pointsman-agent-leases keeps it to its own.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create, patch, delete]
---
# The port that this opens takes only teams' tokens, and has no metrics.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: pointsman-teams
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
rules:
  - apiGroups: [""]
    resources: [services/proxy]
    resourceNames: ["pointsman-operator:teams"]
    verbs: [get, create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pointsman-operator}
subjects:
  - {kind: ServiceAccount, name: pointsman-operator, namespace: "pointsman-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pointsman-gateway
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pointsman-gateway}
subjects:
  - {kind: ServiceAccount, name: pointsman-gateway, namespace: "pointsman-system"}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: pointsman-teams
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: pointsman-teams}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
---
apiVersion: v1
kind: Service
metadata:
  name: pointsman-traefik
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  externalTrafficPolicy: Local
  type: LoadBalancer
  selector:
    app.kubernetes.io/component: gateway
    app.kubernetes.io/name: pointsman
    pointsman.dev/engine: traefik
  ports:
    - {name: http, port: 80, targetPort: http}
    - {name: https, port: 443, targetPort: https}
---
apiVersion: v1
kind: Service
metadata:
  name: pointsman-agents
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
  ports:
    - {name: admin, port: 9021, targetPort: 9021}
    - {name: metrics, port: 9022, targetPort: 9022}
---
apiVersion: v1
kind: Service
metadata:
  name: pointsman-egress
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  type: ClusterIP
  selector:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
  ports:
    - {name: egress, port: 9080, targetPort: 9080}
---
apiVersion: v1
kind: Service
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  selector:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
  ports:
    - {name: admin, port: 9020, targetPort: admin}
    - {name: teams, port: 9023, targetPort: teams}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pointsman-traefik
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 2
  minReadySeconds: 30
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 25%, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: gateway
      pointsman.dev/engine: traefik
  template:
    metadata:
      labels:
        app.kubernetes.io/component: gateway
        app.kubernetes.io/instance: pointsman
        app.kubernetes.io/name: pointsman
        app.kubernetes.io/version: 0.2.0
        pointsman.dev/engine: traefik
    spec:
      serviceAccountName: pointsman-gateway
      # Only the agent gets the token. Caddy and Traefik have none.
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      priorityClassName: pointsman
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: gateway
              pointsman.dev/engine: traefik
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: gateway
              pointsman.dev/engine: traefik
      initContainers:
        - name: init
          image: "docker.io/library/pointsman:0.2.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - agent
            - --identity=$(POD_NAME)
            - --lease-duration=15s
            - --log-format=json
            - --log-level=info
            - --http-listen=0.0.0.0:8080
            - --https-listen=0.0.0.0:8443
            - --public-https-port=443
            - --tls-min-version=1.2
            - --engine=traefik
            - --listen=0.0.0.0:9021
            - --egress-listen=0.0.0.0:9080
            - --run-dir=/run/pointsman
            - --check-listen=127.0.0.1:9081
            - --control-listen=127.0.0.1:9082
            - --metrics-listen=0.0.0.0:9022
            - --pod-ip=$(POD_IP)
            - --request-metrics=true
            - --init
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: POINTSMAN_MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory, divisor: "1"}}
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 50m
              memory: 128Mi
          volumeMounts:
            - {name: run, mountPath: /run/pointsman}
            - {name: requests, mountPath: /run/pointsman/log}
        - name: agent
          image: "docker.io/library/pointsman:0.2.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - agent
            - --identity=$(POD_NAME)
            - --lease-duration=15s
            - --log-format=json
            - --log-level=info
            - --http-listen=0.0.0.0:8080
            - --https-listen=0.0.0.0:8443
            - --public-https-port=443
            - --tls-min-version=1.2
            - --engine=traefik
            - --listen=0.0.0.0:9021
            - --egress-listen=0.0.0.0:9080
            - --run-dir=/run/pointsman
            - --check-listen=127.0.0.1:9081
            - --control-listen=127.0.0.1:9082
            - --metrics-listen=0.0.0.0:9022
            - --pod-ip=$(POD_IP)
            - --request-metrics=true
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: POINTSMAN_MEMORY_LIMIT
              valueFrom: {resourceFieldRef: {resource: limits.memory, divisor: "1"}}
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 50m
              memory: 128Mi
          volumeMounts:
            - {name: run, mountPath: /run/pointsman}
            - {name: requests, mountPath: /run/pointsman/log}
            - {name: token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
          # A sidecar: it stops after the proxy, so requests are checked until the last has drained.
          restartPolicy: Always
          ports:
            - {name: admin, containerPort: 9021}
            - {name: metrics, containerPort: 9022}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
      containers:
        - name: proxy
          image: "docker.io/library/traefik:v3.7.15"
          command: [traefik]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          args: [--configFile=/run/pointsman/traefik.yaml]
          env:
            - {name: XDG_DATA_HOME, value: /tmp}
            - {name: XDG_CONFIG_HOME, value: /tmp}
            # A reload then takes a third less CPU time, for more memory.
            - {name: GOGC, value: "400"}
            - {name: GOMEMLIMIT, value: 1536MiB}
          ports:
            - {name: http, containerPort: 8080}
            - {name: https, containerPort: 8443}
            - {name: egress, containerPort: 9080}
          # The agent's port. A proxy that has restarted has no routes until the agent loads it again.
          readinessProbe:
            httpGet: {path: /readyz, port: 9021}
            initialDelaySeconds: 1
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop: {sleep: {seconds: 10}}
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 100m
              memory: 384Mi
          volumeMounts:
            - {name: run, mountPath: /run/pointsman}
            - {name: requests, mountPath: /run/pointsman/log}
            - {name: tmp, mountPath: /tmp}
      volumes:
        # In memory, as it holds the pod's secret and key. Caddy also reads each backend's pods from a file here.
        - {name: run, emptyDir: {medium: Memory, sizeLimit: 128Mi}}
        # The requests that the agent has yet to count. While it is away they fill this, and nothing else.
        - {name: requests, emptyDir: {medium: Memory, sizeLimit: 64Mi}}
        - {name: tmp, emptyDir: {}}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
              - downwardAPI: {items: [{path: namespace, fieldRef: {fieldPath: metadata.namespace}}]}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pointsman-operator
  namespace: "pointsman-system"
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  replicas: 1
  strategy:
    # The old pod has ended before the new one opens the SQLite file.
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: pointsman
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: pointsman
        app.kubernetes.io/name: pointsman
        app.kubernetes.io/version: 0.2.0
    spec:
      serviceAccountName: pointsman-operator
      enableServiceLinks: false
      securityContext:
        fsGroup: 65532
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      priorityClassName: pointsman
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: operator
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: pointsman
              app.kubernetes.io/component: operator
      containers:
        - name: operator
          image: "docker.io/library/pointsman:0.2.0"
          imagePullPolicy: IfNotPresent
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          args:
            - operator
            - --identity=$(POD_NAME)
            - --lease-duration=15s
            - --log-format=json
            - --log-level=info
            - --http-listen=0.0.0.0:8080
            - --https-listen=0.0.0.0:8443
            - --public-https-port=443
            - --tls-min-version=1.2
            - --listen=0.0.0.0:9020
            - --team-listen=0.0.0.0:9023
            - --engines=traefik
            - "--trusted-domains=localhost"
            - --allow-loopback=false
            - --allow-cross-namespace=false
            - --agent-memory=1Gi
            - --proxy-memory=2Gi
            - --publish=auto
            - --revision-limit=100
            - --plugin-ttl=30d
            - --api-keys-secret=pointsman-api-keys
            - --database-max-connections=10
            - --database-connect-timeout=10s
            - --issuer=self-signed
            - --gateway-service=pointsman-traefik
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - {name: POINTSMAN_DATABASE_URL, value: "sqlite:///var/lib/pointsman/pointsman.db"}
          ports:
            - {name: admin, containerPort: 9020}
            - {name: teams, containerPort: 9023}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 50m
              memory: 192Mi
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: data, mountPath: /var/lib/pointsman}
      volumes:
        - {name: tmp, emptyDir: {}}
        - name: data
          persistentVolumeClaim: {claimName: "pointsman-data"}
---
apiVersion: networking.k8s.io/v1
kind: IngressClass
metadata:
  name: pointsman
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  controller: pointsman.dev/ingress
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: pointsman-agent-leases
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: "pointsman-system"}
    resourceRules:
      - apiGroups: [coordination.k8s.io]
        apiVersions: ["*"]
        resources: [leases]
        operations: [CREATE, UPDATE, DELETE]
  matchConditions:
    - name: is-agent
      expression: >-
        request.userInfo.username == 'system:serviceaccount:pointsman-system:pointsman-gateway' ||
        request.userInfo.username.startsWith('system:serviceaccount:pointsman-system:pointsman-gw-')
  variables:
    - name: leases
      expression: "[object, oldObject].filter(lease, lease != null)"
    # A pod's token names the pod. Only an administrator can have one made that does not.
    - name: pods
      expression: "request.userInfo.?extra[?'authentication.kubernetes.io/pod-name'].orValue([])"
  validations:
    - expression: >-
        variables.leases.all(lease, lease.metadata.name.startsWith('pointsman-agent-') &&
        variables.pods.all(pod, lease.spec.?holderIdentity.orValue('') == pod))
      message: a gateway pod may write only its own Lease
      reason: Forbidden
---
# The operator asks RBAC about the user that an AccessToken names, and records that name as an author.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: pointsman-access-tokens
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - apiGroups: [pointsman.dev]
        apiVersions: ["*"]
        resources: [accesstokens]
        operations: [CREATE]
  validations:
    - expression: >-
        object.spec.user == request.userInfo.username &&
        object.spec.?groups.orValue([]).all(group, group in request.userInfo.groups)
      message: an AccessToken must name the user who creates it, and only that user's groups
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: pointsman-agent-leases
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: pointsman-agent-leases
  validationActions: [Deny]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: pointsman-access-tokens
  labels:
    app.kubernetes.io/name: pointsman
    app.kubernetes.io/component: roles
    app.kubernetes.io/instance: "pointsman"
    app.kubernetes.io/version: "0.2.0"
spec:
  policyName: pointsman-access-tokens
  validationActions: [Deny]
