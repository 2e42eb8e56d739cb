{{- if include "pointsman.priorityClass" . }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
{{ include "pointsman.clusterMetadata" (list . "pointsman" "priority") }}
value: 1000000
# Any pod may name a class, so one that preempts would let a tenant evict others' pods.
preemptionPolicy: Never
description: Keeps Pointsman's pods on a node that is short of memory, and schedules them first.
{{- end }}
