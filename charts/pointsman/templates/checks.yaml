{{- /* Values that are each valid, but cannot work together or would be ignored. */ -}}
{{- with .Values.database }}
{{- if and (not .existingSecret) (gt (int $.Values.operator.replicas) 1) }}
{{- fail "operator.replicas above 1 needs a shared database; set database.existingSecret to a Secret with its URL" }}
{{- end }}
{{- if and .caSecret (not .existingSecret) }}
{{- fail "database.caSecret has no effect on SQLite; set database.existingSecret too, or remove it" }}
{{- end }}
{{- if and .existingSecret (or .volume.existingClaim .volume.storageClass .volume.ephemeral) }}
{{- fail "database.volume is only for SQLite; remove it, or remove database.existingSecret" }}
{{- end }}
{{- if and .volume.ephemeral (or .volume.existingClaim .volume.storageClass) }}
{{- fail "database.volume.ephemeral uses no claim; remove it, or remove existingClaim and storageClass" }}
{{- end }}
{{- if and .volume.ephemeral $.Values.restoring }}
{{- fail "restoring needs a volume that outlasts a pod; remove database.volume.ephemeral" }}
{{- end }}
{{- end }}
{{- with .Values.issuer }}
{{- if and (eq .type "acme") (not .acme.directory) }}
{{- fail "issuer.type acme needs issuer.acme.directory; give your CA's directory URL" }}
{{- end }}
{{- if and (ne .type "acme") (or .acme.directory .acme.email .acme.caSecret .acme.eabKeyId .acme.eabSecret (ne (int (default 80 .acme.httpPort)) 80)) }}
{{- fail "issuer.acme has no effect with the self-signed issuer; set issuer.type to acme, or remove it" }}
{{- end }}
{{- if ne (empty .acme.eabKeyId) (empty .acme.eabSecret) }}
{{- fail "external account binding needs both issuer.acme.eabKeyId and issuer.acme.eabSecret" }}
{{- end }}
{{- end }}
{{- with .Values.gateway.autoscaling }}
{{- if gt (int .minReplicas) (int .maxReplicas) }}
{{- fail "gateway.autoscaling.minReplicas is above maxReplicas; lower it, or raise maxReplicas" }}
{{- end }}
{{- end }}
{{- if and .Values.agentless (eq (join "," .Values.engines) "native") }}
{{- fail "agentless is for Caddy and Traefik; add one to engines, or remove it" }}
{{- end }}
{{- with .Values.gateway.service }}
{{- if has .name (list "pointsman-operator" "pointsman-egress" "pointsman-agents") }}
{{- fail (printf "gateway.service.name is %s, which is another Service of the chart; choose another name" .name) }}
{{- end }}
{{- if and (ne .type "LoadBalancer") (or .loadBalancerClass .loadBalancerSourceRanges) }}
{{- fail "gateway.service.loadBalancerClass and loadBalancerSourceRanges need the type LoadBalancer; set it, or remove them" }}
{{- end }}
{{- if and (eq .type "ClusterIP") .externalTrafficPolicy }}
{{- fail "gateway.service.externalTrafficPolicy needs the type LoadBalancer or NodePort; set one, or remove it" }}
{{- end }}
{{- if and (eq .type "NodePort") (not .externalTrafficPolicy) }}
{{- fail "a NodePort needs gateway.service.externalTrafficPolicy. Local keeps clients' addresses, but only nodes with a gateway pod answer. With Cluster every node answers, but allowlists and rate limits see a node's address" }}
{{- end }}
{{- end }}
{{- range .Values.operator.extraEnv }}
{{- if and .value (not (contains "$(" (toString .value))) (has .name (list "POINTSMAN_DATABASE_URL" "PGPASSWORD" "POINTSMAN_ACME_EAB_HMAC_KEY")) }}
{{- fail (printf "operator.extraEnv has the value of %s, which gateway pods could read in the operator's pod; put it in a Secret, and use valueFrom" .name) }}
{{- end }}
{{- end }}
{{- if and (not .Values.otlpEndpoint) (not (kindIs "invalid" .Values.traceRatio)) }}
{{- fail "traceRatio has no effect without otlpEndpoint; set that too, or remove it" }}
{{- end }}
{{- with .Values.ingress }}
{{- if and .classes (not .nginxConfig) }}
{{- fail "ingress.classes needs ingress.nginxConfig, as ingress-nginx's ConfigMap may have guards; give its NAMESPACE/NAME, or none" }}
{{- end }}
{{- if and (not .classes) (or .nginxConfig .writeStatus) }}
{{- fail "ingress.nginxConfig and ingress.writeStatus are for other controllers' classes; set ingress.classes, or remove them" }}
{{- end }}
{{- if not .traefikNamespaces }}
{{- range $name := .classes }}
{{- $class := lookup "networking.k8s.io/v1" "IngressClass" "" $name }}
{{- if or (contains "traefik" $name) (dig "spec" "controller" "" $class | contains "traefik") }}
{{- fail (printf "the class %s is Traefik's and needs ingress.traefikNamespaces, as a TLSOption named default may have guards; list the namespaces whose default objects hold, or write [none]" $name) }}
{{- end }}
{{- end }}
{{- else if and (has "none" .traefikNamespaces) (gt (len .traefikNamespaces) 1) }}
{{- fail "ingress.traefikNamespaces has none beside namespaces; remove one or the other" }}
{{- end }}
{{- if and .isDefaultClass (eq (toString .createClass) "false") }}
{{- fail "ingress.isDefaultClass needs ingress.createClass; set it, or annotate your own IngressClass" }}
{{- end }}
{{- end }}
{{- if and (hasSuffix "DualStack" (.Values.gateway.service.ipFamilyPolicy | default "")) (ne .Values.listenAddress "[::]") }}
{{- fail "gateway.service.ipFamilyPolicy asks for IPv6, on which the pods do not listen; set listenAddress to \"[::]\"" }}
{{- end }}
