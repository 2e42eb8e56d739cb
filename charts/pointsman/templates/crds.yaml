{{- /* Templates, because Helm never upgrades what is in a chart's crds folder. Deleting one deletes all its objects. */ -}}
{{- if .Values.crds.install }}
{{- $keep := dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Delete=false,Prune=false" }}
{{- $files := .Files.Glob "definitions/*.yaml" }}
{{- if not $files }}
{{- fail "the chart's definitions folder, a link to the repository's crds folder, is empty; copy the chart with `cp -rL` or `helm package`" }}
{{- end }}
{{- range $path, $_ := $files }}
---
{{ merge ($.Files.Get $path | fromYaml) (dict "metadata" (dict "annotations" $keep)) | toYaml }}
{{- end }}
{{- end }}
