# Values that turn on every part of the chart that a fleet can have.
image: {repository: registry.example.com/mcpgw, digest: "sha256:0000000000000000000000000000000000000000000000000000000000000000"}
imagePullSecrets: [{name: registry}]
publicURL: https://mcp.example.com/
existingSecret: mine
config:
  trusted_proxies: [10.0.0.0/16]
  call_log: {max_calls: 2000000}
  api_keys: [{name: ci, key: "${CI_KEY}"}]
  servers:
    sample: {url: "builtin:demo", user_identity_forwarding: {method: jwt_header}}
env: [{name: MCPGW_LOG_LEVEL, value: info}]
service: {type: LoadBalancer, port: 8080, annotations: {example.com/internal: "true"}}
ingress: {enabled: true, className: edge, tlsSecretName: mcp-tls, annotations: {example.com/buffering: "off"}}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
podDisruptionBudget: {maxUnavailable: 25%}
serviceAccountName: gateway
priorityClassName: high
podAnnotations: {example.com/team: tools}
podLabels: {team: tools}
nodeSelector: {kubernetes.io/os: linux}
tolerations: [{key: tools, operator: Exists}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{matchExpressions: [{key: pool, operator: Exists}]}]
topologySpreadConstraints: [{maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: DoNotSchedule}]
extraVolumes: [{name: ca, configMap: {name: ca}}]
extraVolumeMounts: [{name: ca, mountPath: /etc/ca}]
