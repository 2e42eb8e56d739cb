{{- /* Templates, because Helm never upgrades what is in a chart's crds folder. Deleting one deletes all its objects. */ -}}
{{- if .Values.crds.install }}
{{- $keep := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Delete=false,Prune=false" }}
{{- /* Helm's own marks, so that applying this template ahead of an upgrade, as the field manager helm, keeps them. */}}
{{- $annotations := merge $keep (dict "meta.helm.sh/release-name" .Release.Name "meta.helm.sh/release-namespace" .Release.Namespace) }}
{{- $labels := dict "app.kubernetes.io/managed-by" .Release.Service }}
{{- range $path, $_ := .Files.Glob "definitions/*.yaml" }}
---
{{ merge ($.Files.Get $path | fromYaml) (dict "metadata" (dict "annotations" $annotations "labels" $labels)) | toYaml }}
{{- end }}
{{- end }}
