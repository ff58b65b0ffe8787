groups:
  - name: bupu
    rules:
      - alert: BupuUnservedChains
        expr: sum by (region) (bupu_unserved_chains) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Chains are unserved
          action: "Run `bupu status`, and `bupu explain` on an unserved vehicle; undrain, add capacity or raise the CPU limit. The metric bupu_needed_augmentation says how many times the capacity would serve all."
      - alert: BupuLastingAugmentation
        # Only with --max-augmentation. Without it, a shortage fires BupuUnservedChains.
        expr: max by (region) (bupu_augmentation_ratio) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Capacity has been stretched for ten minutes
          action: "Find the stretched datacenters on the live page and give them more with `bupu capacity`."
      - alert: BupuStartsCrowded
        expr: >-
          sum by (region) (rate(bupu_crowded_starts_total[5m]))
          > 0.01 * sum by (region) (rate(bupu_commands_total{type=~"deploy|migrate"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of starts find their datacenter overfull with old copies
          action: "`bupu status` names the fullest datacenter. Give it more capacity, or try --policy bupu-plus."
      - alert: BupuPlaceShort
        expr: max by (region, datacenter, resource) (bupu_short_chains) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.datacenter }} is short of {{ $labels.resource }}"
          action: "`bupu status` names the PoA, and any priority that took the room. Give this datacenter, or one below it, more: CPU with `bupu capacity`, and the rest in the scenario."
      - alert: BupuDatacenterNearlyFull
        # No warning, since the policies fill the cheapest datacenters on purpose. A drained one has no capacity.
        expr: max by (region, datacenter, resource) (bupu_datacenter_used / (bupu_datacenter_capacity > 0)) > 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.datacenter }} uses over 90% of its {{ $labels.resource }}"
          action: "If no other datacenter can serve its vehicles, give it more before they go unserved. The live page shows what runs there."
      - alert: BupuVehiclesIgnored
        expr: max by (region) (bupu_warning{kind="vehicles-ignored"}) > 0
        labels: {severity: critical}
        annotations:
          summary: Vehicles whose arrival was lost get no chain
          action: "Put `service` in the feed's handovers, or give the controller --default-service."
      - alert: BupuFeedMostlyStale
        expr: >-
          sum by (region) (rate(bupu_feed_repairs_total{repair="stale"}[5m]))
          > sum by (region) (rate(bupu_events_total[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Most events are dropped as stale
          action: "See whether the feed repeats itself; if its clock was set back, send a `reset` event."
      - alert: BupuWrongClocks
        expr: sum by (region, repair) (increase(bupu_feed_repairs_total{repair=~"clock-.*"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Some events have a wrong time
          action: "Check the clocks of the feed and its vehicles; `bupu record` shows the events."
      - alert: BupuManyIdleReleases
        expr: >-
          sum by (region) (increase(bupu_feed_repairs_total{repair="idle"}[5m]))
          > 10 + 0.1 * sum by (region) (bupu_vehicles)
        labels: {severity: warning}
        annotations:
          summary: Many vehicles have been released as idle
          action: "A part of the feed may be down, or --idle-timeout shorter than the time between two reports."
      - alert: BupuRegionNotRunning
        expr: max by (region) (bupu_region_running) == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No instance runs the region
          action: "Read /readyz on each instance for the cause, which is a broker outage or a refused state as a rule."
      - alert: BupuControllerStalled
        expr: >-
          max by (region) (bupu_lag_records) > 0
          and max by (region) (changes(bupu_last_commit_timestamp_seconds[1m])) == 0
          and max by (region) (delta(bupu_lag_records[1m])) >= 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Events wait but nothing is committed
          action: "Read the controller's log, then restart it: it carries on from its last commit."
      - alert: BupuControllerLagging
        expr: max by (region) (bupu_lag_seconds) > 5 + 2 * max by (region) (bupu_period_seconds)
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The controller is behind its feed
          action: "See which phase takes the time on the health dashboard; lengthen T or split the region."
      - alert: BupuDeadLetters
        expr: sum by (region) (increase(bupu_bad_events_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Events were refused
          action: "Read the topic bupu.dead-letters, mend the feed, and send the events again if they still matter."
      - alert: BupuPolicyFaults
        expr: sum by (region) (increase(bupu_policy_faults_total[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: BUPU is standing in for the policy
          action: "The controller's log names the policy's fault; mend it or change --policy."
      - alert: BupuBrokerUnreachable
        expr: bupu_broker_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: Kafka does not answer the controller
          action: "Check the brokers and the network; the controller catches up by itself afterwards."
      - alert: BupuNotReady
        expr: bupu_ready == 0 and bupu_broker_up == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Kafka answers, but windows cannot commit
          action: "Read /readyz for the cause, and run `bupu doctor`."
      - alert: BupuWarning
        expr: >-
          max by (region, kind)
          (bupu_warning{kind!~"vehicles-ignored|agents-silent|stops-failing|feed-silent|source-silent"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A feed, an agent or an instance is set up wrongly
          action: "`bupu status` says what is wrong and how to mend it."
      - alert: BupuControllerDown
        expr: up{job="bupu"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: A controller instance cannot be scraped
          action: "Start it again; until then a spare instance, if there is one, runs its regions."
      - alert: BupuAgentsSilent
        expr: max by (region) (bupu_warning{kind="agents-silent"}) > 0
        labels: {severity: critical}
        annotations:
          summary: Most agents are silent, and nothing is emptied
          action: "Check the agents, the bridge and the brokers between them; drain any datacenter that is really gone."
      - alert: BupuDatacenterDown
        expr: max by (region) (bupu_down_datacenters) > 0
        labels: {severity: critical}
        annotations:
          summary: A datacenter has been emptied, since its agent is silent or says so
          action: "`bupu status` names it, with the cause; start its agent or its nodes again."
      - alert: BupuDatacenterAvoided
        expr: max by (region) (max_over_time(bupu_avoided_datacenters[2m])) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: Starts keep failing on a datacenter
          action: "`bupu status` names it, with its agent's cause."
      - alert: BupuChainsFailing
        expr: max by (region) (bupu_failing_chains) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Chains fail to start
          action: "`bupu explain` on an unserved vehicle gives the cause; see also the agents' logs."
      - alert: BupuStartsTimeOut
        expr: sum by (region) (increase(bupu_answers_total{outcome="timed-out"}[5m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Starts are not acknowledged in time
          action: "Check that every datacenter has an agent with --acknowledge, or raise --start-timeout."
      - alert: BupuStartsSlow
        expr: >-
          histogram_quantile(0.9, sum by (region, service, le) (rate(bupu_command_to_ready_seconds_bucket[5m])))
          > on (region, service) 5 + 3 * max by (region, service) (bupu_expected_start_seconds)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Starts take far longer than the scenario expects
          action: "See the agents' logs and the dashboard; if such starts are normal, raise --start-seconds."
      - alert: BupuStopsFailing
        expr: max by (region) (bupu_warning{kind="stops-failing"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Copies do not stop, and hold their CPU
          action: "`bupu status` names the datacenters, with their agents' causes."
      - alert: BupuFeedSilent
        expr: max by (region) (bupu_warning{kind="feed-silent"}) > 0
        labels: {severity: critical}
        annotations:
          summary: The feed is silent, so nobody knows whether vehicles are served
          action: "Check the feed; one that is merely quiet should send ticks."
      - alert: BupuSourceSilent
        expr: max by (region, source) (bupu_source_silent * bupu_source_vehicles) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Source {{ $labels.source }} is silent, so nobody knows where its vehicles are"
          action: "Check its gateway, and the core or fleet behind that. Its vehicles keep their chains for an hour."
      - alert: BupuAvailabilityLow
        expr: >-
          sum by (region, service) (rate(bupu_sla_violation_seconds_total[5m]))
          > 0.05 * sum by (region, service) (rate(bupu_vehicle_seconds_total[5m]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Vehicles are served for less than 95% of their time
          action: "Run `bupu status` for failures and shortages; with none, try --profile available."
      - alert: BupuLookupStale
        expr: bupu_lookup_age_seconds > 5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A lookup has old answers, or none yet
          action: "Read its /readyz for the cause. Do not restart it while Kafka is down: it would lose its answers."
      - alert: BupuLookupDown
        # A stack that runs no lookup stays quiet.
        expr: up{job="bupu-lookup"} == 0 and max_over_time(up{job="bupu-lookup"}[1d]) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: A lookup does not answer
          action: "Read its log, and start it again."
      - alert: BupuLookupRefusing
        expr: >-
          sum by (outcome)
          (rate(bupu_lookup_queries_total{outcome=~"too-many-waiting|no-endpoint|bad-endpoint|host-name"}[2m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lookups keep refusing vehicles with {{ $labels.outcome }}"
          action: "For too-many-waiting, add lookups or raise --max-waiting. Otherwise mend the endpoints that agents report."
      - alert: BupuConnectionsRefused
        expr: rate(bupu_http_refused_connections_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A server keeps refusing connections, since it is at its limit
          action: "For a lookup, add lookups or raise --max-waiting and ulimit -n. Otherwise find the client that leaves connections open."
      - alert: BupuGatewayDown
        # A stack that runs no gateway stays quiet.
        expr: up{job="bupu-gateway"} == 0 and max_over_time(up{job="bupu-gateway"}[1d]) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: A gateway does not answer
          action: "Read its log, and start it again."
      - alert: BupuGatewayDropping
        # Every outcome but `ok` and `empty` fires it. A sound source has some bad fixes, so those fire it once they are
        # a tenth of the good ones. What the mapping leaves out, and a poll with no news, fire it if nothing else comes.
        expr: >-
          sum by (region, outcome) (rate(bupu_gateway_reports_total{
          outcome!~"ok|filtered|stale|invalid|inaccurate|too-far|no-place|outside"}[2m])) > 0
          or sum by (region, outcome) (rate(bupu_gateway_messages_total{outcome!~"ok|empty|frozen"}[2m])) > 0
          or sum by (region, outcome) (
          rate(bupu_gateway_reports_total{outcome!~"ok|filtered"}[2m]) > 0 unless
          10 * rate(bupu_gateway_reports_total{outcome!~"ok|filtered"}[2m])
          < ignoring (outcome) group_left rate(bupu_gateway_reports_total{outcome="ok"}[2m]))
          or sum by (region, outcome) (
          (rate(bupu_gateway_reports_total{outcome="filtered"}[2m]) > 0
          or rate(bupu_gateway_messages_total{outcome="frozen"}[2m]) > 0)
          unless ignoring (outcome) rate(bupu_gateway_reports_total{outcome="ok"}[2m]) > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The gateway of {{ $labels.region }} keeps losing input as {{ $labels.outcome }}"
          action: "Its log has an example. Mend the source, the mapping or the table of cells."
