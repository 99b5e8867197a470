{{- if not .Values.existingSecret -}}
apiVersion: v1
kind: Secret
metadata:
  {{- include "mcpgw.metadata" . | nindent 2 }}
type: Opaque
data:
  {{- range $name, $value := .Values.secrets }}
  {{ quote $name }}: {{ b64enc $value | quote }}
  {{- end }}
{{- end }}
