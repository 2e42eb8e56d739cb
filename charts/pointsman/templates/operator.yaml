{{- $database := .Values.database }}
{{- $acme := .Values.issuer.acme }}
{{- $selector := include "pointsman.selector" "operator" }}
{{- $teams := dig "teamAccess" "enabled" true .Values.AsMap }}
apiVersion: apps/v1
kind: Deployment
{{ include "pointsman.metadata" (list . "pointsman-operator" "operator") }}
spec:
  replicas: {{ if .Values.restoring }}0{{ else }}{{ .Values.operator.replicas }}{{ end }}
  strategy:
    {{- if $database.existingSecret }}
    type: RollingUpdate
    # Spelled out: an upgrade to Recreate could not remove what the API server had filled in.
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # The old pod has ended before the new one opens the SQLite file.
    type: Recreate
    {{- end }}
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    {{- include "pointsman.podMetadata" (list . .Values.operator (include "pointsman.labels" (list . "operator"))) | nindent 4 }}
    spec:
      serviceAccountName: pointsman-operator
      {{- include "pointsman.serverPodSettings" (list . .Values.operator) | nindent 6 }}
      {{- include "pointsman.spread" $selector | nindent 6 }}
      containers:
        - name: operator
          {{- include "pointsman.container" . | nindent 10 }}
          args:
            - operator
            {{- include "pointsman.serverArgs" . | nindent 12 }}
            - --listen={{ .Values.listenAddress }}:9020
            {{- if $teams }}
            - --team-listen={{ .Values.listenAddress }}:9023
            {{- end }}
            - --engines={{ join "," .Values.engines }}
            - {{ printf "--trusted-domains=%s" (join "," .Values.trustedDomains) | quote }}
            - --allow-loopback={{ .Values.allowLoopback }}
            - --allow-cross-namespace={{ .Values.allowCrossNamespace }}
            {{- range $flag, $resources := dict "proxy-memory" .Values.gateway.proxyResources "agent-memory" .Values.gateway.agentResources }}
            {{- with dig "limits" "memory" "" ($resources | default dict) }}
            - --{{ $flag }}={{ . }}
            {{- end }}
            {{- end }}
            {{- with .Values.defaultLimits }}
            {{- $limits := list }}
            {{- range $name, $value := . }}
            {{- $limits = append $limits (printf "%s=%d" $name (int64 $value)) }}
            {{- end }}
            - {{ printf "--default-limits=%s" (join "," $limits) | quote }}
            {{- end }}
            - --publish={{ .Values.publish }}
            - --revision-limit={{ int .Values.revisionLimit }}
            - --plugin-ttl={{ .Values.pluginTTL }}
            - --api-keys-secret={{ .Values.apiKeysSecret }}
            - --database-max-connections={{ int $database.maxConnections }}
            - --database-connect-timeout={{ $database.connectTimeout }}
            - --issuer={{ .Values.issuer.type }}
            - --gateway-service={{ .Values.gateway.service.name | default (printf "pointsman-%s" (first .Values.engines)) }}
            {{- with .Values.gatewayAddresses }}
            - {{ printf "--gateway-addresses=%s" (join "," .) | quote }}
            {{- end }}
            {{- $ingress := .Values.ingress | default dict }}
            {{- range $flag, $names := dict "ingress-classes" $ingress.classes "traefik-namespaces" $ingress.traefikNamespaces "catch-all-namespaces" $ingress.catchAllNamespaces "infrastructure-keys" (dig "gatewayAPI" "infrastructureKeys" list .Values.AsMap) }}
            {{- if $names }}
            - {{ printf "--%s=%s" $flag (join "," $names) | quote }}
            {{- end }}
            {{- end }}
            {{- with $ingress.nginxConfig }}
            - {{ printf "--ingress-nginx-config=%s" . | quote }}
            {{- end }}
            {{- with .Values.defaultCertificate }}
            - {{ printf "--default-certificate=%s" . | quote }}
            {{- end }}
            {{- if $ingress.sslPassthrough }}
            - --ssl-passthrough
            {{- end }}
            {{- if $ingress.writeStatus }}
            - --ingress-status
            {{- end }}
            {{- if not (include "pointsman.hasGatewayAPI" .) }}
            - --gateway-api=false
            {{- end }}
            {{- if .Values.agentless }}
            - --agentless
            {{- end }}
            {{- if .Values.dnsRecords }}
            - --dns-records
            {{- end }}
            {{- range $flag, $value := dict "dns-server" .Values.dnsServer "acme-directory" $acme.directory "acme-email" $acme.email "acme-eab-key-id" $acme.eabKeyId "balance" .Values.balance "reference-grace" .Values.referenceGrace "host-grace" .Values.hostGrace "installation-lease-namespace" .Values.installationLeaseNamespace }}
            {{- if $value }}
            - {{ printf "--%s=%s" $flag $value | quote }}
            {{- end }}
            {{- end }}
            {{- if and $acme.directory $acme.httpPort }}
            - --acme-http-port={{ $acme.httpPort }}
            {{- end }}
            {{- if $acme.caSecret }}
            - --acme-ca-file=/etc/pointsman/acme/ca.crt
            {{- end }}
          env:
            {{- include "pointsman.podName" . | nindent 12 }}
            {{- if $database.existingSecret }}
            # A file, unlike a variable, follows the Secret when its password is rotated.
            - {name: POINTSMAN_DATABASE_URL_FILE, value: /etc/pointsman/database-url/url}
            {{- else }}
            - {name: POINTSMAN_DATABASE_URL, value: "sqlite:///var/lib/pointsman/pointsman.db"}
            {{- end }}
            {{- if $database.caSecret }}
            - {name: PGSSLMODE, value: verify-full}
            - {name: PGSSLROOTCERT, value: /etc/pointsman/database/ca.crt}
            - {name: MYSQL_SSL_CA, value: /etc/pointsman/database/ca.crt}
            {{- end }}
            {{- with $acme.eabSecret }}
            - name: POINTSMAN_ACME_EAB_HMAC_KEY
              valueFrom: {secretKeyRef: {name: {{ quote . }}, key: hmacKey}}
            {{- end }}
            {{- with .Values.operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: admin, containerPort: 9020}
            {{- if $teams }}
            - {name: teams, containerPort: 9023}
            {{- end }}
          {{- include "pointsman.probes" . | nindent 10 }}
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- if $database.existingSecret }}
            - {name: database-url, mountPath: /etc/pointsman/database-url, readOnly: true}
            {{- else }}
            - {name: data, mountPath: /var/lib/pointsman}
            {{- end }}
            {{- if $database.caSecret }}
            - {name: database-ca, mountPath: /etc/pointsman/database, readOnly: true}
            {{- end }}
            {{- if $acme.caSecret }}
            - {name: acme-ca, mountPath: /etc/pointsman/acme, readOnly: true}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- if $database.existingSecret }}
        - name: database-url
          secret: {secretName: {{ quote $database.existingSecret }}, items: [{key: {{ quote $database.key }}, path: url}]}
        {{- else }}
        - name: data
          {{- if $database.volume.ephemeral }}
          emptyDir: {sizeLimit: {{ $database.volume.size }}}
          {{- else }}
          persistentVolumeClaim: {claimName: {{ include "pointsman.claimName" . }}}
          {{- end }}
        {{- end }}
        {{- with print (include "pointsman.caVolume" (list "database-ca" $database.caSecret)) (include "pointsman.caVolume" (list "acme-ca" $acme.caSecret)) }}
        {{- trim . | nindent 8 }}
        {{- end }}
---
apiVersion: v1
kind: Service
{{ include "pointsman.metadata" (list . "pointsman-operator" "operator") }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - {name: admin, port: 9020, targetPort: admin}
    {{- if $teams }}
    - {name: teams, port: 9023, targetPort: teams}
    {{- end }}
{{- if gt (int .Values.operator.replicas) 1 }}
---
{{ include "pointsman.disruptionBudget" (list . "pointsman-operator" "operator" $selector) }}
{{- end }}
{{- if not (or $database.existingSecret $database.volume.existingClaim $database.volume.ephemeral) }}
---
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "pointsman.metadata" (list . "pointsman-data" "operator") }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Delete=false
spec:
  accessModes: [ReadWriteOnce]
  resources: {requests: {storage: {{ $database.volume.size }}}}
  {{- with $database.volume.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
{{- end }}
