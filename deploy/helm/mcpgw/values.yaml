# Required. Build the image from the Dockerfile, with "--target node" if the config has local commands.
image:
  repository: ""
  tag: ""
  digest: "" # sha256:…, which wins over the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Required. The origin at which clients reach the gateway, such as https://mcp.example.com.
publicURL: ""

# "redis" is a fleet on a Redis that you provide. "embedded" is one replica on a volume.
store: redis
replicas: 3

# The rest of servers.yaml. Write a secret as ${NAME}, and give NAME below. The pods reload a change without a restart.
# Without servers, there is the demo. Without api_keys, there is one admin key, which is ADMIN_KEY.
config: {}
  # trusted_proxies: [10.0.0.0/16] # the addresses of the ingress, and no more
  # servers:
  #   billing: {url: "https://billing.example.com/mcp", headers: {Authorization: "Bearer ${BILLING_TOKEN}"}}

# The secret variables come from a Secret of yours, or else from values, which Helm keeps in the release.
# They are MCPGW_SECRET_KEY, REDIS_URL for the store "redis", ADMIN_KEY, and whatever the config reads.
# The chart makes up none of them, since a master secret that changed would leave the store unreadable.
# After a change to a Secret of yours, restart the pods.
existingSecret: ""
secrets: {}

# Other variables, as in a container's env.
env: []

# The volume of the store "embedded". A claim that the chart makes stays after "helm uninstall".
persistence:
  enabled: false
  existingClaim: ""
  storageClass: ""
  size: 2Gi

service:
  type: ClusterIP
  port: 80
  annotations: {}

# Routes the host of publicURL, and needs config.trusted_proxies. The controller must not buffer replies, end streams
# early or send a failed POST to another pod; its annotations say so.
ingress:
  enabled: false
  className: ""
  annotations: {}
  tlsSecretName: ""

# The metrics port takes no credential, so it has a Service of its own, which only the cluster reaches.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}

# It is made only for several replicas.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# The gateway works out its own limits from the memory limit.
resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 1Gi}

# It covers a pause of 5 seconds, and then limits.shutdown_timeout. If you raise that, raise this.
terminationGracePeriodSeconds: 40

startupProbe: {periodSeconds: 2, failureThreshold: 150} # the gateway may read or reseal its whole store first
livenessProbe: {timeoutSeconds: 3}
# /ready fails on every replica while Redis is down. Cached callers are served for a minute, so this waits as long.
readinessProbe: {periodSeconds: 5, timeoutSeconds: 3, failureThreshold: 12}

podSecurityContext:
  runAsNonRoot: true
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch # or each start would open the store's files to the group
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

fullnameOverride: ""
serviceAccountName: ""
priorityClassName: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: [] # by default, the replicas prefer different nodes
# For files that the config names, such as a certificate authority.
extraVolumes: []
extraVolumeMounts: []
