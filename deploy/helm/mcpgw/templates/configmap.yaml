{{- $config := dict "listen" "0.0.0.0:8788" "metrics_listen" "0.0.0.0:9788" "data_dir" "/data" }}
{{- $_ := set $config "public_url" (trimSuffix "/" .Values.publicURL) }}
{{- $_ = set $config "api_keys" (list (dict "name" "admin" "key" "${ADMIN_KEY}" "role" "ADMIN")) }}
{{- $_ = set $config "servers" (dict "demo" (dict "url" "builtin:demo")) }}
{{- if eq .Values.store "redis" }}
  {{- /* An empty REDIS_URL must stop the start, and not give each replica a store of its own. */}}
  {{- $_ = set $config "redis_url" "${REDIS_URL:-missing}" }}
{{- end }}
{{- range $key, $value := .Values.config }}
  {{- $_ = set $config $key $value }}
{{- end -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mcpgw.metadata" . | nindent 2 }}
data:
  servers.yaml: |
    {{- toYaml $config | nindent 4 }}
