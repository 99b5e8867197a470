# Prometheus rules for mcpgw. They work under any job name. "groups" also fits the spec of a PrometheusRule.
groups:
  - name: mcpgw
    rules:
      - alert: McpgwReplicaDown
        expr: up == 0 and on (job, instance) last_over_time(mcpgw_build_info[1d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} does not answer scrapes."

      - alert: McpgwAbsent
        expr: absent(mcpgw_build_info)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No replica of mcpgw answers scrapes.

      - alert: McpgwStoreUnavailable
        expr: sum by (namespace, job) (rate(mcpgw_refusals_total{reason="store_unavailable"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Requests fail for lack of the store.
          description: Check Redis, or the disk under data_dir.

      # A loss that is found at the start is counted before the first scrape, so increase() alone would miss it.
      - alert: McpgwStoreLostData
        expr: |
          increase(mcpgw_store_losses_total[1h]) > 0
            or (mcpgw_store_losses_total > 0 and on (job, instance) time() - process_start_time_seconds < 3600)
        labels: {severity: critical}
        annotations:
          summary: Redis has lost data, so a credential that was ended may work again.
          description: See "When Redis forgets" in scaling.md.

      - alert: McpgwStoreAtRisk
        expr: max by (namespace, job, kind) (mcpgw_store_risk) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Redis is set up with the risk {{ $labels.kind }}."
          description: Run "mcpgw doctor", which says what to change.

      - alert: McpgwConfigStale
        expr: mcpgw_config_stale > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The config of {{ $labels.instance }} has an error, so its next start would fail."
          description: The log says why.

      - alert: McpgwServerFailing
        expr: |
          sum by (namespace, job, server) (rate(mcpgw_requests_total{code=~"5.."}[5m]))
            / sum by (namespace, job, server) (rate(mcpgw_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the requests for {{ $labels.server }} fail."
          description: Run "mcpgw doctor" with the server's name.

      - alert: McpgwSharedAccountDisconnected
        expr: min by (namespace, job, server) (mcpgw_shared_connection_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The shared account at {{ $labels.server }} is not connected."
          description: An admin connects it in the console.

      - alert: McpgwIdentityProviderUnavailable
        expr: sum by (namespace, job) (rate(mcpgw_refusals_total{reason="idp_unavailable"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Requests fail because an identity provider does not answer.
          description: Run "mcpgw doctor", which tries each provider.

      - alert: McpgwOverloaded
        expr: sum by (namespace, job, instance) (rate(mcpgw_refusals_total{reason="busy"}[2m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} refuses requests at one of its caps."
          description: The log names the cap. Raise it, or add memory or replicas.

      - alert: McpgwCallsNotLogged
        expr: increase(mcpgw_call_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} has left calls out of the call log."
          description: The store was down or too slow.

      - alert: McpgwWebhookEventsLost
        expr: increase(mcpgw_webhook_events_total{result="lost"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The replica {{ $labels.instance }} could not deliver events to a webhook."
          description: The log says why. The audit trail still has the events.
