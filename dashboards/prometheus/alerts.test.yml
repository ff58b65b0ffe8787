# Each alert is quiet, then fires, then ends.
rule_files: [alerts.yml]
evaluation_interval: 10s
tests:
  - interval: 10s
    input_series:
      - {series: 'bupu_source_silent{region="r",source="north"}', values: 0x5 1x30 0x30}
      - {series: 'bupu_source_vehicles{region="r",source="north"}', values: 7x66}
      - {series: 'bupu_source_silent{region="r",source="empty"}', values: 1x66}
      - {series: 'bupu_source_vehicles{region="r",source="empty"}', values: 0x66}
    alert_rule_test:
      - {alertname: BupuSourceSilent, eval_time: 80s}
      - alertname: BupuSourceSilent
        eval_time: 2m
        exp_alerts:
          - exp_labels: {region: r, source: north, severity: critical}
            exp_annotations:
              summary: "Source north is silent, so nobody knows where its vehicles are"
              action: "Check its gateway, and the core or fleet behind that. Its vehicles keep their chains for an hour."
      - {alertname: BupuSourceSilent, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'bupu_unserved_chains{region="r",service="s"}', values: 0x5 3x30 0x30}
    alert_rule_test:
      - {alertname: BupuUnservedChains, eval_time: 50s}
      - alertname: BupuUnservedChains
        eval_time: 3m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: Chains are unserved
              action: "Run `bupu status`, and `bupu explain` on an unserved vehicle; undrain, add capacity or raise the CPU limit. The metric bupu_needed_augmentation says how many times the capacity would serve all."
      - {alertname: BupuUnservedChains, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'bupu_augmentation_ratio{region="r"}', values: 1.1x70 1x30}
    alert_rule_test:
      - {alertname: BupuLastingAugmentation, eval_time: 9m}
      - alertname: BupuLastingAugmentation
        eval_time: 11m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Capacity has been stretched for ten minutes
              action: "Find the stretched datacenters on the live page and give them more with `bupu capacity`."
      - {alertname: BupuLastingAugmentation, eval_time: 14m}
  - interval: 10s
    input_series:
      - {series: 'bupu_region_running{region="r",instance="a"}', values: 1x5 0x60}
      - {series: 'bupu_region_running{region="r",instance="b"}', values: 0x30 1x35}
    alert_rule_test:
      - {alertname: BupuRegionNotRunning, eval_time: 1m}
      - alertname: BupuRegionNotRunning
        eval_time: 3m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: No instance runs the region
              action: "Read /readyz on each instance for the cause, which is a broker outage or a refused state as a rule."
      - {alertname: BupuRegionNotRunning, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'bupu_lag_records{region="r"}', values: 0x5 7x60}
      - {series: 'bupu_last_commit_timestamp_seconds{region="r"}', values: 100x30 110+10x35}
    alert_rule_test:
      - {alertname: BupuControllerStalled, eval_time: 1m}
      - alertname: BupuControllerStalled
        eval_time: 4m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: Events wait but nothing is committed
              action: "Read the controller's log, then restart it: it carries on from its last commit."
      - {alertname: BupuControllerStalled, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'bupu_lag_seconds{region="r"}', values: 6x15 60x25 0x30}
      - {series: 'bupu_period_seconds{region="r"}', values: 1x70}
    alert_rule_test:
      - {alertname: BupuControllerLagging, eval_time: 2m30s}
      - alertname: BupuControllerLagging
        eval_time: 6m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: The controller is behind its feed
              action: "See which phase takes the time on the health dashboard; lengthen T or split the region."
      - {alertname: BupuControllerLagging, eval_time: 9m}
  - interval: 10s
    input_series:
      - {series: 'bupu_bad_events_total{region="r",code="invalid"}', values: 0x10 4x60}
    alert_rule_test:
      - {alertname: BupuDeadLetters, eval_time: 1m}
      - alertname: BupuDeadLetters
        eval_time: 3m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Events were refused
              action: "Read the topic bupu.dead-letters, mend the feed, and send the events again if they still matter."
      - {alertname: BupuDeadLetters, eval_time: 9m}
  - interval: 10s
    input_series:
      - {series: 'bupu_policy_faults_total{region="r"}', values: 0x10 4x60}
    alert_rule_test:
      - {alertname: BupuPolicyFaults, eval_time: 1m}
      - alertname: BupuPolicyFaults
        eval_time: 3m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: BUPU is standing in for the policy
              action: "The controller's log names the policy's fault; mend it or change --policy."
      - {alertname: BupuPolicyFaults, eval_time: 9m}
  - interval: 10s
    input_series:
      - {series: 'bupu_broker_up{instance="a"}', values: 1x5 0x30 1x30}
    alert_rule_test:
      - {alertname: BupuBrokerUnreachable, eval_time: 1m}
      - alertname: BupuBrokerUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: Kafka does not answer the controller
              action: "Check the brokers and the network; the controller catches up by itself afterwards."
      - {alertname: BupuBrokerUnreachable, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'up{job="bupu",instance="a"}', values: 1x5 0x30 1x30}
    alert_rule_test:
      - {alertname: BupuControllerDown, eval_time: 1m}
      - alertname: BupuControllerDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bupu, instance: a, severity: critical}
            exp_annotations:
              summary: A controller instance cannot be scraped
              action: "Start it again; until then a spare instance, if there is one, runs its regions."
      - {alertname: BupuControllerDown, eval_time: 8m}
  - interval: 10s
    input_series:
      - {series: 'bupu_ready{instance="a"}', values: 1x5 0x30 1x30}
      - {series: 'bupu_broker_up{instance="a"}', values: 1x65}
      - {series: 'bupu_warning{region="r",kind="settings-differ"}', values: 0x5 1x30 0x30}
    alert_rule_test:
      - {alertname: BupuNotReady, eval_time: 2m}
      - alertname: BupuNotReady
        eval_time: 4m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: Kafka answers, but windows cannot commit
              action: "Read /readyz for the cause, and run `bupu doctor`."
      - {alertname: BupuNotReady, eval_time: 8m}
      - {alertname: BupuWarning, eval_time: 1m}
      - alertname: BupuWarning
        eval_time: 4m
        exp_alerts:
          - exp_labels: {region: r, kind: settings-differ, severity: warning}
            exp_annotations:
              summary: A feed, an agent or an instance is set up wrongly
              action: "`bupu status` says what is wrong and how to mend it."
      - {alertname: BupuWarning, eval_time: 8m}
  - interval: 1m
    input_series:
      - {series: 'bupu_short_chains{region="r",datacenter="west",poa="a",resource="gpu",priority="10"}', values: 0x4 7x10 0x20}
      - {series: 'bupu_warning{region="r",kind="vehicles-ignored"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_feed_repairs_total{region="r",repair="stale"}', values: 0x4 0+100x12 1200x20}
      - {series: 'bupu_feed_repairs_total{region="r",repair="clock-ahead"}', values: 0x4 0+1x10 10x20}
      - {series: 'bupu_feed_repairs_total{region="r",repair="idle"}', values: 0+1x4 4+50x10 504+1x20}
      - {series: 'bupu_events_total{region="r"}', values: 0+10x36}
      - {series: 'bupu_vehicles{region="r",service="s"}', values: 100x36}
    alert_rule_test:
      - {alertname: BupuPlaceShort, eval_time: 4m}
      - alertname: BupuPlaceShort
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, datacenter: west, resource: gpu, severity: warning}
            exp_annotations:
              summary: west is short of gpu
              action: "`bupu status` names the PoA, and any priority that took the room. Give this datacenter, or one below it, more: CPU with `bupu capacity`, and the rest in the scenario."
      - {alertname: BupuPlaceShort, eval_time: 30m}
      - {alertname: BupuVehiclesIgnored, eval_time: 4m}
      - alertname: BupuVehiclesIgnored
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: Vehicles whose arrival was lost get no chain
              action: "Put `service` in the feed's handovers, or give the controller --default-service."
      - {alertname: BupuVehiclesIgnored, eval_time: 30m}
      - {alertname: BupuFeedMostlyStale, eval_time: 4m}
      - alertname: BupuFeedMostlyStale
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Most events are dropped as stale
              action: "See whether the feed repeats itself; if its clock was set back, send a `reset` event."
      - {alertname: BupuFeedMostlyStale, eval_time: 30m}
      - {alertname: BupuWrongClocks, eval_time: 4m}
      - alertname: BupuWrongClocks
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, repair: clock-ahead, severity: warning}
            exp_annotations:
              summary: Some events have a wrong time
              action: "Check the clocks of the feed and its vehicles; `bupu record` shows the events."
      - {alertname: BupuWrongClocks, eval_time: 30m}
      - {alertname: BupuManyIdleReleases, eval_time: 4m}
      - alertname: BupuManyIdleReleases
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Many vehicles have been released as idle
              action: "A part of the feed may be down, or --idle-timeout shorter than the time between two reports."
      - {alertname: BupuManyIdleReleases, eval_time: 30m}
  - interval: 1m
    input_series:
      - {series: 'bupu_warning{region="r",kind="agents-silent"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_down_datacenters{region="r"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_avoided_datacenters{region="r"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_failing_chains{region="r"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_answers_total{region="r",outcome="timed-out"}', values: 0x4 0+1x10 10x20}
    alert_rule_test:
      - {alertname: BupuAgentsSilent, eval_time: 4m}
      - alertname: BupuAgentsSilent
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: Most agents are silent, and nothing is emptied
              action: "Check the agents, the bridge and the brokers between them; drain any datacenter that is really gone."
      - {alertname: BupuAgentsSilent, eval_time: 30m}
      - {alertname: BupuDatacenterDown, eval_time: 4m}
      - alertname: BupuDatacenterDown
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: A datacenter has been emptied, since its agent is silent or says so
              action: "`bupu status` names it, with the cause; start its agent or its nodes again."
      - {alertname: BupuDatacenterDown, eval_time: 30m}
      - {alertname: BupuDatacenterAvoided, eval_time: 4m}
      - alertname: BupuDatacenterAvoided
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Starts keep failing on a datacenter
              action: "`bupu status` names it, with its agent's cause."
      - {alertname: BupuDatacenterAvoided, eval_time: 30m}
      - {alertname: BupuChainsFailing, eval_time: 4m}
      - alertname: BupuChainsFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Chains fail to start
              action: "`bupu explain` on an unserved vehicle gives the cause; see also the agents' logs."
      - {alertname: BupuChainsFailing, eval_time: 30m}
      - {alertname: BupuStartsTimeOut, eval_time: 4m}
      - alertname: BupuStartsTimeOut
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Starts are not acknowledged in time
              action: "Check that every datacenter has an agent with --acknowledge, or raise --start-timeout."
      - {alertname: BupuStartsTimeOut, eval_time: 30m}
  - interval: 1m
    input_series:
      - {series: 'bupu_warning{region="r",kind="stops-failing"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_warning{region="r",kind="feed-silent"}', values: 0x4 1x10 0x20}
      - {series: 'bupu_expected_start_seconds{region="r",service="s"}', values: 2x35}
      - {series: 'bupu_command_to_ready_seconds_bucket{region="r",service="s",le="2.5"}', values: 0+9x4 36x10 45+9x19}
      - {series: 'bupu_command_to_ready_seconds_bucket{region="r",service="s",le="60"}', values: 0+9x35}
      - {series: 'bupu_command_to_ready_seconds_bucket{region="r",service="s",le="+Inf"}', values: 0+9x35}
      - {series: 'bupu_vehicle_seconds_total{region="r",service="s"}', values: 0+600x35}
      - {series: 'bupu_sla_violation_seconds_total{region="r",service="s"}', values: 0+6x4 84+60x10 690+6x19}
    alert_rule_test:
      - {alertname: BupuStartsSlow, eval_time: 4m}
      - alertname: BupuStartsSlow
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, service: s, severity: warning}
            exp_annotations:
              summary: Starts take far longer than the scenario expects
              action: "See the agents' logs and the dashboard; if such starts are normal, raise --start-seconds."
      - {alertname: BupuStartsSlow, eval_time: 30m}
      - {alertname: BupuStopsFailing, eval_time: 4m}
      - alertname: BupuStopsFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Copies do not stop, and hold their CPU
              action: "`bupu status` names the datacenters, with their agents' causes."
      - {alertname: BupuStopsFailing, eval_time: 30m}
      - {alertname: BupuFeedSilent, eval_time: 4m}
      - alertname: BupuFeedSilent
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, severity: critical}
            exp_annotations:
              summary: The feed is silent, so nobody knows whether vehicles are served
              action: "Check the feed; one that is merely quiet should send ticks."
      - {alertname: BupuFeedSilent, eval_time: 30m}
      - {alertname: BupuAvailabilityLow, eval_time: 4m}
      - alertname: BupuAvailabilityLow
        eval_time: 14m
        exp_alerts:
          - exp_labels: {region: r, service: s, severity: critical}
            exp_annotations:
              summary: Vehicles are served for less than 95% of their time
              action: "Run `bupu status` for failures and shortages; with none, try --profile available."
      - {alertname: BupuAvailabilityLow, eval_time: 30m}
  - interval: 1m
    input_series:
      - {series: 'bupu_commands_total{region="r",type="migrate"}', values: 0+1000x55}
      - {series: 'bupu_commands_total{region="r",type="release"}', values: 0+9000x55}
      - {series: 'bupu_crowded_starts_total{region="r"}', values: 0+5x19 145+50x19 1100+5x15}
    alert_rule_test:
      - {alertname: BupuStartsCrowded, eval_time: 19m}
      - alertname: BupuStartsCrowded
        eval_time: 38m
        exp_alerts:
          - exp_labels: {region: r, severity: warning}
            exp_annotations:
              summary: Over 1% of starts find their datacenter overfull with old copies
              action: "`bupu status` names the fullest datacenter. Give it more capacity, or try --policy bupu-plus."
      - {alertname: BupuStartsCrowded, eval_time: 50m}
  - interval: 1m
    input_series:
      - {series: 'bupu_datacenter_used{region="r",datacenter="west",resource="gpu"}', values: 1x4 2x19 1x10}
      - {series: 'bupu_datacenter_capacity{region="r",datacenter="west",resource="gpu"}', values: 2x35}
      - {series: 'bupu_datacenter_used{region="r",datacenter="west",resource="cpu"}', values: 90x35}
      - {series: 'bupu_datacenter_capacity{region="r",datacenter="west",resource="cpu"}', values: 100x35}
      - {series: 'bupu_datacenter_used{region="r",datacenter="drained",resource="cpu"}', values: 20x35}
      - {series: 'bupu_datacenter_capacity{region="r",datacenter="drained",resource="cpu"}', values: 0x35}
    alert_rule_test:
      - {alertname: BupuDatacenterNearlyFull, eval_time: 14m}
      - alertname: BupuDatacenterNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {region: r, datacenter: west, resource: gpu, severity: info}
            exp_annotations:
              summary: west uses over 90% of its gpu
              action: "If no other datacenter can serve its vehicles, give it more before they go unserved. The live page shows what runs there."
      - {alertname: BupuDatacenterNearlyFull, eval_time: 27m}
  - interval: 10s
    input_series:
      - {series: 'bupu_lookup_age_seconds{instance="a"}', values: 1x5 10+10x20 1x20}
    alert_rule_test:
      - {alertname: BupuLookupStale, eval_time: 90s}
      - alertname: BupuLookupStale
        eval_time: 3m
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations:
              summary: A lookup has old answers, or none yet
              action: "Read its /readyz for the cause. Do not restart it while Kafka is down: it would lose its answers."
      - {alertname: BupuLookupStale, eval_time: 6m}
  - interval: 10s
    input_series:
      - {series: 'up{job="bupu-lookup",instance="a"}', values: 1x5 0x20 1x20}
      - {series: 'up{job="bupu-lookup",instance="never"}', values: 0x45}
    alert_rule_test:
      - {alertname: BupuLookupDown, eval_time: 1m}
      - alertname: BupuLookupDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bupu-lookup, instance: a, severity: critical}
            exp_annotations:
              summary: A lookup does not answer
              action: "Read its log, and start it again."
      - {alertname: BupuLookupDown, eval_time: 6m}
  - interval: 10s
    input_series:
      - {series: 'bupu_lookup_queries_total{outcome="host-name"}', values: 0+5x50 250x30}
      - {series: 'bupu_lookup_queries_total{outcome="unknown-vehicle"}', values: 0+5x80}
    alert_rule_test:
      - {alertname: BupuLookupRefusing, eval_time: 4m}
      - alertname: BupuLookupRefusing
        eval_time: 7m
        exp_alerts:
          - exp_labels: {outcome: host-name, severity: warning}
            exp_annotations:
              summary: Lookups keep refusing vehicles with host-name
              action: "For too-many-waiting, add lookups or raise --max-waiting. Otherwise mend the endpoints that agents report."
      - {alertname: BupuLookupRefusing, eval_time: 12m}
  - interval: 10s
    input_series:
      - {series: 'bupu_gateway_reports_total{region="town",outcome="unknown-cell"}', values: 0+5x50 250x30}
      - {series: 'bupu_gateway_reports_total{region="town",outcome="stale"}', values: 0+5x80}
      - {series: 'bupu_gateway_reports_total{region="town",outcome="filtered"}', values: 0+900x80}
      - {series: 'bupu_gateway_messages_total{region="town",outcome="frozen"}', values: 0+1x80}
      - {series: 'bupu_gateway_reports_total{region="town",outcome="ok"}', values: 0+100x80}
    alert_rule_test:
      - {alertname: BupuGatewayDropping, eval_time: 4m}
      - alertname: BupuGatewayDropping
        eval_time: 7m
        exp_alerts:
          - exp_labels: {region: town, outcome: unknown-cell, severity: warning}
            exp_annotations:
              summary: The gateway of town keeps losing input as unknown-cell
              action: "Its log has an example. Mend the source, the mapping or the table of cells."
      - {alertname: BupuGatewayDropping, eval_time: 12m}
  - interval: 10s
    input_series:
      - {series: 'up{job="bupu-gateway",instance="ran"}', values: 1x5 0x20 1x20}
      - {series: 'up{job="bupu-gateway",instance="never"}', values: 0x50}
      - {series: 'bupu_http_refused_connections_total{port="8081"}', values: 0+5x50 250x30}
    alert_rule_test:
      - {alertname: BupuGatewayDown, eval_time: 50s}
      - alertname: BupuGatewayDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: bupu-gateway, instance: ran, severity: critical}
            exp_annotations:
              summary: A gateway does not answer
              action: "Read its log, and start it again."
      - {alertname: BupuGatewayDown, eval_time: 6m}
      - {alertname: BupuConnectionsRefused, eval_time: 4m}
      - alertname: BupuConnectionsRefused
        eval_time: 7m
        exp_alerts:
          - exp_labels: {port: "8081", severity: warning}
            exp_annotations:
              summary: A server keeps refusing connections, since it is at its limit
              action: "For a lookup, add lookups or raise --max-waiting and ulimit -n. Otherwise find the client that leaves connections open."
      - {alertname: BupuConnectionsRefused, eval_time: 12m}
