{{- if dig "ingress" "createClass" true .Values.AsMap }}
apiVersion: networking.k8s.io/v1
kind: IngressClass
{{ include "pointsman.clusterMetadata" (list . "pointsman" "operator") }}
  {{- if dig "ingress" "isDefaultClass" false .Values.AsMap }}
  annotations:
    ingressclass.kubernetes.io/is-default-class: "true"
  {{- end }}
spec:
  controller: pointsman.dev/ingress
{{- end }}
