{{- if and .Values.restoring (not .Values.database.existingSecret) }}
apiVersion: v1
kind: Pod
{{ include "pointsman.metadata" (list . "pointsman-restore" "restore") }}
spec:
  automountServiceAccountToken: false
  # After a file that is refused, it waits for another.
  restartPolicy: OnFailure
  {{- include "pointsman.podSettings" (list . .Values.operator) | nindent 2 }}
  containers:
    - name: restore
      {{- include "pointsman.container" . | nindent 6 }}
      args: [restore, --database-url=sqlite:///var/lib/pointsman/pointsman.db]
      stdin: true
      stdinOnce: true
      resources:
        {{- toYaml .Values.operator.resources | nindent 8 }}
      volumeMounts:
        - {name: data, mountPath: /var/lib/pointsman}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: {{ include "pointsman.claimName" . }}}
{{- end }}
