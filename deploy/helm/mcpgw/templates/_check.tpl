{{/* Stops the rendering for values that would lose data, split the gateway's state or not start. */}}
{{- define "mcpgw.check" -}}
{{- $v := .Values -}}
{{- if not (and $v.image.repository (or $v.image.tag $v.image.digest)) -}}
  {{- fail "Set image.repository, and image.tag or image.digest, to an image that you have built from the Dockerfile." -}}
{{- end -}}
{{- if not $v.publicURL -}}
  {{- fail "Set publicURL to the origin at which clients reach the gateway, such as https://mcp.example.com." -}}
{{- end -}}

{{- $hasVolume := or $v.persistence.enabled $v.persistence.existingClaim -}}
{{- if eq $v.store "embedded" -}}
  {{- if gt (int $v.replicas) 1 -}}
    {{- fail "Several replicas need Redis, or each would have its own keys and revocations. Set replicas=1, or store=redis." -}}
  {{- end -}}
  {{- if not $hasVolume -}}
    {{- fail "The embedded store needs a volume, or a restart would forget every revocation. Set persistence.enabled=true, or persistence.existingClaim." -}}
  {{- end -}}
  {{- if $v.secrets.REDIS_URL -}}
    {{- fail "The embedded store does not use secrets.REDIS_URL. Remove it, or set store=redis." -}}
  {{- end -}}
{{- else if $hasVolume -}}
  {{- fail "The replicas of a fleet cannot share a volume, and keep their state in Redis. Remove persistence, or set store=embedded." -}}
{{- end -}}

{{- if and $v.existingSecret $v.secrets -}}
  {{- fail "Set existingSecret or secrets, and not both." -}}
{{- end -}}
{{- if not $v.existingSecret -}}
  {{- range include "mcpgw.neededSecrets" . | splitList " " -}}
    {{- if not (get $v.secrets .) -}}
      {{- fail (printf "Set secrets.%s, or name a Secret that has it in existingSecret." .) -}}
    {{- end -}}
  {{- end -}}
  {{- if lt (len (get $v.secrets "MCPGW_SECRET_KEY")) 32 -}}
    {{- fail "secrets.MCPGW_SECRET_KEY needs 32 characters or more. \"openssl rand -hex 32\" makes one." -}}
  {{- end -}}
{{- end -}}
{{- range $v.env -}}
  {{- if has .name (list "REDIS_URL" "MCPGW_SECRET_KEY") -}}
    {{- fail (printf "%s belongs in secrets or existingSecret, and not in env." .name) -}}
  {{- end -}}
{{- end -}}

{{- $owned := dict "listen" "service.port" "metrics_listen" "serviceMonitor" "public_url" "publicURL" "data_dir" "persistence" "redis_url" "the secret REDIS_URL" "tls" "ingress.tlsSecretName" -}}
{{- range $key, $instead := $owned -}}
  {{- if hasKey $v.config $key -}}
    {{- fail (printf "The chart does not take config.%s. Use %s." $key $instead) -}}
  {{- end -}}
{{- end -}}
{{- if and (hasKey $v.config "api_keys") (not $v.config.api_keys) -}}
  {{- fail "With an empty config.api_keys, the gateway would make an admin key and print it in the log. Remove it, or list a key." -}}
{{- end -}}
{{- if and $v.ingress.enabled (not $v.config.trusted_proxies) -}}
  {{- fail "Set config.trusted_proxies to the addresses of the ingress, or all clients would share its address and its throttles." -}}
{{- end -}}
{{- end -}}
