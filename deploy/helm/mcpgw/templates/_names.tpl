{{/* It leaves room for the suffix -metrics in a name of 63 characters. */}}
{{- define "mcpgw.name" -}}
{{- $name := ternary .Release.Name (printf "%s-mcpgw" .Release.Name) (contains "mcpgw" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | trunc 55 | trimSuffix "-" -}}
{{- end -}}

{{- define "mcpgw.selector" -}}
app.kubernetes.io/name: mcpgw
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "mcpgw.labels" -}}
{{ include "mcpgw.selector" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end -}}

{{/* It ends with the labels, so that a template can add more. */}}
{{- define "mcpgw.metadata" -}}
name: {{ include "mcpgw.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "mcpgw.labels" . | nindent 2 }}
{{- end -}}

{{/* The variables without which a pod must not start. */}}
{{- define "mcpgw.neededSecrets" -}}
MCPGW_SECRET_KEY
{{- if eq .Values.store "redis" }} REDIS_URL{{ end }}
{{- if not (hasKey .Values.config "api_keys") }} ADMIN_KEY{{ end }}
{{- end -}}
