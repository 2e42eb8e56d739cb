{{/* Who can reach the gateway. The chart's own Services and those of Gateways share it. */}}

{{/* The fields of a Service's spec, as YAML. */}}
{{- define "pointsman.exposure" -}}
{{- $service := .Values.gateway.service }}
{{- $spec := dict "type" $service.type }}
{{- if eq $service.type "LoadBalancer" }}
{{- /* With Cluster, the gateway sees a node's address in place of the client's. */}}
{{- $_ := set $spec "externalTrafficPolicy" "Local" }}
{{- end }}
{{- range $field, $value := pick $service "externalTrafficPolicy" "ipFamilyPolicy" "loadBalancerClass" "loadBalancerSourceRanges" }}
{{- if $value }}{{ $_ := set $spec $field $value }}{{ end }}
{{- end }}
{{- toYaml $spec }}
{{- end }}

{{/* The annotations that make the chart's load balancer internal, as YAML. */}}
{{- define "pointsman.internalAnnotations" -}}
{{- $own := .Values.gateway.service.annotations | default dict }}
{{- $found := dict }}
{{- range $key, $value := $own }}
{{- $name := base $key | lower }}
{{- $isSwitch := and (regexMatch "(internal|private|internal-vpc|internal-load-balancer|internal-subnetid|disable-public-network)$" $name) (ne (lower $value) "false") }}
{{- $isChoice := regexMatch "^(internal|intranet|private|inner)$" (lower $value) }}
{{- if or $isSwitch (and $isChoice (regexMatch "(scheme|type|network)$" $name)) }}
{{- $_ := set $found $key $value }}
{{- end }}
{{- end }}
{{- /* AWS's and Google's controllers each read two keys, so the one that is not set could undo the other. */}}
{{- $aws := "service.beta.kubernetes.io/aws-load-balancer-" }}
{{- $isInternalByDefault := or (has (get $own (print $aws "type")) (list "external" "nlb-ip")) (has .Values.gateway.service.loadBalancerClass (list "service.k8s.aws/nlb" "eks.amazonaws.com/nlb")) }}
{{- if and (not (hasKey $own (print $aws "scheme"))) (not (hasKey $own (print $aws "internal"))) $isInternalByDefault }}
{{- $_ := set $found (print $aws "scheme") "internal" }}
{{- end }}
{{- if and (hasKey $found (print $aws "internal")) (not (hasKey $own (print $aws "scheme"))) }}
{{- $_ := set $found (print $aws "scheme") "internal" }}
{{- end }}
{{- if hasKey $found (print $aws "scheme") }}
{{- $_ := set $found (print $aws "internal") "true" }}
{{- end }}
{{- $google := list "networking.gke.io/load-balancer-type" "cloud.google.com/load-balancer-type" }}
{{- if or (hasKey $found (first $google)) (hasKey $found (last $google)) }}
{{- range $google }}{{ $_ := set $found . "Internal" }}{{ end }}
{{- end }}
{{- toYaml $found }}
{{- end }}

{{/*
The annotations of a Gateway's Service, as YAML. Of the chart's own it gets those that keep clients out. It gets no
others, as they may pick an address or a name.
*/}}
{{- define "pointsman.gatewayAnnotations" -}}
{{- $values := .Values.gatewayAPI | default dict }}
{{- $given := $values.serviceAnnotations | default dict }}
{{- $internal := include "pointsman.internalAnnotations" . | fromYaml }}
{{- $filters := "source-ranges|allowed-|allow-rules|deny-|acl|firewall|security-group|(address|ip)-pool" }}
{{- $isFiltered := not (empty .Values.gateway.service.loadBalancerSourceRanges) }}
{{- $all := dict }}
{{- range $key, $value := .Values.gateway.service.annotations }}
{{- $name := base $key | lower }}
{{- if regexMatch $filters $name }}
{{- $isFiltered = or $isFiltered (not (hasSuffix "-pool" $name)) }}
{{- $_ := set $all $key $value }}
{{- else if and $internal (regexMatch "subnet|(balancer|target)-type$" $name) }}
{{- $_ := set $all $key $value }}
{{- end }}
{{- end }}
{{- range $key := $values.infrastructureKeys }}
{{- $isPool := hasSuffix "-pool" $key }}
{{- if or (and $isPool (hasKey $all $key)) (and $isFiltered (not $isPool) (regexMatch $filters (base $key | lower))) }}
{{- fail (printf "with %s, a Gateway could admit clients that gateway.service keeps out; remove it from gatewayAPI.infrastructureKeys" $key) }}
{{- end }}
{{- end }}
{{- range $key, $value := $given }}
{{- if and (hasKey $internal $key) (ne (lower $value) (get $internal $key | lower)) }}
{{- fail (printf "gatewayAPI.serviceAnnotations has %s: %s, but gateway.service is internal and no Gateway may be more public; remove it" $key $value) }}
{{- end }}
{{- $_ := set $all $key $value }}
{{- end }}
{{- mergeOverwrite $all $internal | toYaml }}
{{- end }}
