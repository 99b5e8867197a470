# For "promtool test rules". Each case lists every alert that fires, so it also shows that the others stay quiet.
rule_files: [../../../../deploy/monitoring/alerts.yaml]
tests:
  - name: a healthy gateway, beside another job that is down
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'up{job="gw", instance="a"}', values: 1x90}
      - {series: 'up{job="other", instance="b"}', values: 0x90}
      - {series: 'mcpgw_config_stale{job="gw", instance="a"}', values: 0x90}
      - {series: 'mcpgw_store_losses_total{job="gw", instance="a"}', values: 0x90}
      - {series: 'process_start_time_seconds{job="gw", instance="a"}', values: 0x90}
      - {series: 'mcpgw_shared_connection_up{job="gw", instance="a", server="s"}', values: 1x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="s", code="200"}', values: 0+100x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="s", code="401"}', values: 0+100x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="s", code="502"}', values: 0+5x90}
      - {series: 'mcpgw_refusals_total{job="gw", instance="a", reason="unknown_key"}', values: 0+100x90}
      - {series: 'mcpgw_webhook_events_total{job="gw", instance="a", result="delivered"}', values: 0+5x90}
      - {series: 'mcpgw_call_log_dropped_total{job="gw", instance="a"}', values: 7x90}
    promql_expr_test:
      - {expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})', eval_time: 30m, exp_samples: []}

  - name: one replica of two goes down
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1 1 stale}
      - {series: 'up{job="gw", instance="a"}', values: 1 1 0x30}
      - {series: 'mcpgw_build_info{job="gw", instance="b"}', values: 1x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="McpgwReplicaDown"}', value: 1}]}

  - name: the only replica vanishes
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1 1 stale}
    promql_expr_test:
      - {expr: *firing, eval_time: 4m, exp_samples: []}
      - {expr: *firing, eval_time: 10m, exp_samples: [{labels: '{alertname="McpgwAbsent"}', value: 1}]}

  - name: Redis forgets under a replica that has run for long
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_store_losses_total{job="gw", instance="a"}', values: 0x9 1x80}
      - {series: 'process_start_time_seconds{job="gw", instance="a"}', values: -9000x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - {expr: *firing, eval_time: 12m, exp_samples: [{labels: '{alertname="McpgwStoreLostData"}', value: 1}]}
      - {expr: *firing, eval_time: 80m, exp_samples: []}

  - name: a replica finds a loss as it starts
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_store_losses_total{job="gw", instance="a"}', values: 1x90}
      - {series: 'process_start_time_seconds{job="gw", instance="a"}', values: 0x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: [{labels: '{alertname="McpgwStoreLostData"}', value: 1}]}
      - {expr: *firing, eval_time: 70m, exp_samples: []}

  - name: a tenth of one server's requests fail
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="s", code="200"}', values: 0+9x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="s", code="504"}', values: 0+1x90}
      - {series: 'mcpgw_requests_total{job="gw", instance="a", server="t", code="200"}', values: 0+900x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 5m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwServerFailing"}', value: 1}]}

  - name: the store is down
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_refusals_total{job="gw", instance="a", reason="store_unavailable"}', values: 0+5x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwStoreUnavailable"}', value: 1}]}

  - name: an identity provider is down
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_refusals_total{job="gw", instance="a", reason="idp_unavailable"}', values: 0+5x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwIdentityProviderUnavailable"}', value: 1}]}

  - name: a replica is at a cap
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_refusals_total{job="gw", instance="a", reason="busy"}', values: 0+5x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwOverloaded"}', value: 1}]}

  - name: Redis may evict
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_store_risk{job="gw", instance="a", kind="eviction"}', values: 1x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwStoreAtRisk"}', value: 1}]}

  - name: the config has an error
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_config_stale{job="gw", instance="a"}', values: 1x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwConfigStale"}', value: 1}]}

  - name: a shared account has lapsed
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_shared_connection_up{job="gw", instance="a", server="s"}', values: 0x90}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwSharedAccountDisconnected"}', value: 1}]}

  - name: calls are not logged
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_call_log_dropped_total{job="gw", instance="a"}', values: 0x14 3x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwCallsNotLogged"}', value: 1}]}

  - name: a webhook loses an event
    interval: 1m
    input_series:
      - {series: 'mcpgw_build_info{job="gw", instance="a"}', values: 1x90}
      - {series: 'mcpgw_webhook_events_total{job="gw", instance="a", result="lost"}', values: 0x14 1x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 2m, exp_samples: []}
      - {expr: *firing, eval_time: 20m, exp_samples: [{labels: '{alertname="McpgwWebhookEventsLost"}', value: 1}]}
