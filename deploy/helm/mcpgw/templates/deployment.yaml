{{- include "mcpgw.check" . }}
{{- $name := include "mcpgw.name" . }}
{{- $secret := .Values.existingSecret | default $name }}
{{- $embedded := eq .Values.store "embedded" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "mcpgw.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "mcpgw.selector" . | nindent 6 }}
  strategy:
    {{- if $embedded }}
    type: Recreate # only one process can open the store
    {{- else }}
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0}
    {{- end }}
  template:
    metadata:
      labels:
        {{- merge (include "mcpgw.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        # A variable takes a restart, so a change of the secrets replaces the pods.
        checksum/secrets: {{ toJson .Values.secrets | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "imagePullSecrets" "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "mcpgw.selector" . | nindent 14 }}
        {{- end }}
      containers:
        - name: mcpgw
          {{- with .Values.image }}
          image: "{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag }}{{ end }}"
          imagePullPolicy: {{ .pullPolicy }}
          {{- end }}
          args: [serve, --config, /etc/mcpgw/servers.yaml]
          envFrom:
            - secretRef: {name: {{ quote $secret }}}
          env:
            # These are named so that no pod starts without them. Without REDIS_URL, each would make a store of its own.
            {{- range include "mcpgw.neededSecrets" . | splitList " " }}
            - name: {{ . }}
              valueFrom:
                secretKeyRef: {name: {{ quote $secret }}, key: {{ . }}}
            {{- end }}
            {{- if $embedded }}
            - {name: REDIS_URL, value: ""} # whatever the Secret has
            {{- end }}
            {{- with .Values.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8788}
            - {name: metrics, containerPort: 9788}
          {{- range $probe, $path := dict "startupProbe" "/health" "livenessProbe" "/health" "readinessProbe" "/ready" }}
          {{ $probe }}:
            httpGet: {path: {{ $path }}, port: http}
            {{- with get $.Values $probe }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          lifecycle:
            preStop: {sleep: {seconds: 5}} # lets the ingress stop sending first
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/mcpgw, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        - name: data
          {{- if $embedded }}
          persistentVolumeClaim: {claimName: {{ .Values.persistence.existingClaim | default $name | quote }}}
          {{- else }}
          emptyDir: {} # holds the control socket, and the homes of local commands
          {{- end }}
        - name: tmp
          emptyDir: {}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
