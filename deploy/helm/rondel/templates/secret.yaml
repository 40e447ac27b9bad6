{{- if and .Values.auth.enabled (not .Values.auth.existingSecret) }}
{{- $name := include "rondel.name" . }}
{{- $kept := dig "data" "password" "" (lookup "v1" "Secret" .Release.Namespace $name) }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  labels:
    {{- include "rondel.labels" . | nindent 4 }}
type: Opaque
data:
  password: {{ coalesce (b64enc .Values.auth.password) $kept (b64enc (randAlphaNum 32)) | quote }}
{{- end }}
