# For `promtool test rules`. Each alert must fire for the instance `bad`, and for none beside it.
rule_files: [../deploy/prometheus-rules.yaml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="bad", job="tidings"}', values: 0x60}
      - {series: 'up{instance="good", job="tidings"}', values: 1x60}
      - {series: 'up{instance="restarted", job="tidings"}', values: 1x8 0 0 1x49}
    alert_rule_test:
      - alertname: TidingsDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: tidings, instance: bad, severity: critical}
            exp_annotations:
              summary: The node does not answer. Read its log.

  - interval: 1m
    input_series:
      - {series: 'up{job="tidings", instance="bad"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: TidingsAbsent, eval_time: 10m, exp_alerts: []}
      - alertname: TidingsAbsent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: tidings, severity: critical}
            exp_annotations:
              summary: Prometheus has no target in the job tidings.

  - interval: 1m
    input_series:
      - {series: 'tidings_ready{instance="bad"}', values: 0x60}
      - {series: 'tidings_standby{instance="bad"}', values: 0x60}
      - {series: 'tidings_ready{instance="good"}', values: 1x60}
      - {series: 'tidings_standby{instance="good"}', values: 0x60}
      - {series: 'tidings_ready{instance="standby"}', values: 0x60}
      - {series: 'tidings_standby{instance="standby"}', values: 1x60}
    alert_rule_test:
      - alertname: TidingsNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: The node is not ready. GET /readyz says why.

  - interval: 1m
    input_series:
      - {series: 'tidings_stream_lag_items{instance="bad"}', values: 5x60}
      - {series: 'tidings_items_total{instance="bad"}', values: 9x60}
      - {series: 'tidings_stream_lag_items{instance="busy"}', values: 5x60}
      - {series: 'tidings_items_total{instance="busy"}', values: 0+60x60}
      - {series: 'tidings_stream_lag_items{instance="idle"}', values: 0x60}
      - {series: 'tidings_items_total{instance="idle"}', values: 9x60}
      - {series: 'tidings_stream_lag_items{instance="standby"}', values: 5x60}
      - {series: 'tidings_items_total{instance="standby"}', values: 0x60}
      - {series: 'tidings_standby{instance="standby"}', values: 1x60}
    alert_rule_test:
      - alertname: TidingsStalled
        eval_time: 15m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: Items wait in NATS, and the node takes none. Run tidings doctor.

  - interval: 1m
    input_series:
      - {series: 'tidings_stream_lag_items{instance="bad"}', values: 2000+500x60}
      - {series: 'tidings_stream_lag_items{instance="recovering"}', values: 90000-500x60}
      - {series: 'tidings_stream_lag_items{instance="standby"}', values: 2000+500x60}
      - {series: 'tidings_standby{instance="standby"}', values: 1x60}
    alert_rule_test:
      - alertname: TidingsFallingBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Items come faster than they are matched, and will fill the stream.

  - interval: 1m
    input_series:
      - {series: 'tidings_item_latency_seconds_bucket{instance="bad", le="1"}', values: 0+90x60}
      - {series: 'tidings_item_latency_seconds_bucket{instance="bad", le="5"}', values: 0+100x60}
      - {series: 'tidings_item_latency_seconds_bucket{instance="bad", le="+Inf"}', values: 0+100x60}
      - {series: 'tidings_item_latency_seconds_bucket{instance="good", le="1"}', values: 0+100x60}
      - {series: 'tidings_item_latency_seconds_bucket{instance="good", le="5"}', values: 0+100x60}
      - {series: 'tidings_item_latency_seconds_bucket{instance="good", le="+Inf"}', values: 0+100x60}
    alert_rule_test:
      - alertname: TidingsSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over 1% of items take more than two seconds.

  - interval: 1m
    input_series:
      - {series: 'tidings_overload_total{instance="bad"}', values: 0+5x60}
      - {series: 'tidings_overload_total{instance="burst"}', values: 0x15 50x44}
    alert_rule_test:
      - alertname: TidingsOverloaded
        eval_time: 18m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Requests are being refused for load.

  - interval: 1m
    input_series:
      - {series: 'tidings_candidates_total{instance="bad"}', values: 0+500x90}
      - {series: 'tidings_pairs_total{instance="bad"}', values: 0+1000x90}
      - {series: 'tidings_profiles{instance="bad"}', values: 5000x90}
      - {series: 'tidings_candidates_total{instance="good"}', values: 0+2x90}
      - {series: 'tidings_pairs_total{instance="good"}', values: 0+1000x90}
      - {series: 'tidings_profiles{instance="good"}', values: 5000x90}
      - {series: 'tidings_candidates_total{instance="small"}', values: 0+500x90}
      - {series: 'tidings_pairs_total{instance="small"}', values: 0+1000x90}
      - {series: 'tidings_profiles{instance="small"}', values: 4x90}
    alert_rule_test:
      - alertname: TidingsPrefilterWeak
        eval_time: 80m
        exp_alerts:
          - exp_labels: {instance: bad, severity: info}
            exp_annotations:
              summary: Over 10% of rules pass the prefilter. Look for those that tidings check warns of.

  - interval: 1m
    input_series:
      - {series: 'tidings_deliveries_total{instance="bad", outcome="failed"}', values: 0+5x60}
      - {series: 'tidings_deliveries_total{instance="bad", outcome="sent"}', values: 0+5x60}
      - {series: 'tidings_deliveries_total{instance="good", outcome="failed"}', values: 0+1x60}
      - {series: 'tidings_deliveries_total{instance="good", outcome="sent"}', values: 0+50x60}
    alert_rule_test:
      - alertname: TidingsDeliveriesFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Over a quarter of deliveries fail. See tidings deliveries.

  - interval: 1m
    input_series:
      - {series: 'tidings_outbox_deliveries{instance="bad"}', values: 2000+50x60}
      - {series: 'tidings_outbox_deliveries{instance="draining"}', values: 9000-50x60}
    alert_rule_test:
      - alertname: TidingsOutboxGrowing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Deliveries are piling up. See tidings deliveries.

  - interval: 1m
    input_series:
      - {series: 'tidings_dead_letters{instance="bad"}', values: 0x20 1x39}
      - {series: 'tidings_dead_letters{instance="old"}', values: 7x60}
    alert_rule_test:
      - alertname: TidingsDeadLetters
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: There are new dead letters. See tidings deliveries.

  - interval: 1m
    input_series:
      - {series: 'tidings_unpublished_alerts{instance="bad"}', values: 200+50x60}
      - {series: 'tidings_unpublished_alerts{instance="busy"}', values: 20x60}
      - {series: 'tidings_unpublished_alerts{instance="draining"}', values: 9000-50x60}
    alert_rule_test:
      - alertname: TidingsAlertsUnpublished
        eval_time: 30m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Stored alerts are not reaching NATS. Run tidings doctor.

  - interval: 1m
    input_series:
      - {series: 'tidings_training_queue{instance="bad"}', values: 500x60}
      - {series: 'tidings_training_queue{instance="good"}', values: 3x60}
    alert_rule_test:
      - alertname: TidingsTrainingBehind
        eval_time: 45m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Profiles are waiting to learn from their judgements.

  - interval: 1m
    input_series:
      - {series: 'tidings_index_lag_items{instance="bad"}', values: 50000x60}
      - {series: 'tidings_index_lag_items{instance="good"}', values: 40x60}
    alert_rule_test:
      - alertname: TidingsIndexBehind
        eval_time: 45m
        exp_alerts:
          - exp_labels: {instance: bad, severity: info}
            exp_annotations:
              summary: Searches miss the newest items.

  - interval: 1m
    input_series:
      - {series: 'tidings_quiet_sources{instance="bad"}', values: 1x60}
      - {series: 'tidings_quiet_sources{instance="good"}', values: 0x60}
    alert_rule_test:
      - alertname: TidingsSourceQuiet
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A source has gone quiet. Check whatever sends its items.

  - interval: 1m
    input_series:
      - {series: 'tidings_failing_feeds{instance="bad"}', values: 1x420}
      - {series: 'tidings_failing_feeds{instance="lately"}', values: 0x300 1x119}
    alert_rule_test:
      - alertname: TidingsFeedsFailing
        eval_time: 7h
        exp_alerts:
          - exp_labels: {instance: bad, severity: info}
            exp_annotations:
              summary: A feed cannot be fetched. See tidings feeds.

  - interval: 1m
    input_series:
      - {series: 'tidings_disk_free_bytes{instance="bad"}', values: 20000000000-20000000x120}
      - {series: 'tidings_disk_free_bytes{instance="slowly"}', values: 20000000000-1000000x120}
    alert_rule_test:
      - alertname: TidingsDiskFilling
        eval_time: 2h
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: The disk will be full within a day. Add space, or lower retention.

  - interval: 1m
    input_series:
      - {series: 'tidings_disk_free_bytes{instance="bad"}', values: 100000000x60}
      - {series: 'tidings_disk_free_bytes{instance="good"}', values: 9000000000x60}
    alert_rule_test:
      - alertname: TidingsDiskLow
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: Under 512 MiB is free, and on a full disk no item can be stored.

  - interval: 1m
    input_series:
      - {series: 'tidings_nothing_coming_in{instance="bad"}', values: 1x60}
      - {series: 'tidings_nothing_coming_in{instance="good"}', values: 0x60}
      - {series: 'tidings_nothing_coming_in{instance="standby"}', values: 1x60}
      - {series: 'tidings_standby{instance="standby"}', values: 1x60}
    alert_rule_test:
      - alertname: TidingsNothingComingIn
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: No item has come for quiet_after. Check the sources, and whatever sends items.

  - interval: 1m
    input_series:
      - {series: 'tidings_nothing_going_out{instance="bad"}', values: 1x60}
      - {series: 'tidings_nothing_going_out{instance="good"}', values: 0x60}
      - {series: 'tidings_nothing_going_out{instance="standby"}', values: 1x60}
      - {series: 'tidings_standby{instance="standby"}', values: 1x60}
    alert_rule_test:
      - alertname: TidingsNothingGoingOut
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: critical}
            exp_annotations:
              summary: Alerts are waiting, and none is leaving. See the status page.

  - interval: 1m
    input_series:
      - {series: 'tidings_faulty_profiles{instance="bad"}', values: 1x60}
      - {series: 'tidings_faulty_profiles{instance="good"}', values: 0x60}
    alert_rule_test:
      - alertname: TidingsProfileFaulty
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A profile could not decide some items, or is set aside. See the status page.

  - interval: 1m
    input_series:
      - {series: 'tidings_stopped_destinations{instance="bad"}', values: 1x60}
      - {series: 'tidings_stopped_destinations{instance="good"}', values: 0x60}
    alert_rule_test:
      - alertname: TidingsDestinationStopped
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: A destination refuses for good, and gets nothing. See the status page.

  - interval: 1m
    input_series:
      - {series: 'tidings_rejects{instance="bad"}', values: 1x60}
      - {series: 'tidings_rejects{instance="good"}', values: 0x60}
    alert_rule_test:
      - alertname: TidingsInputSetAside
        eval_time: 10m
        exp_alerts:
          - exp_labels: {instance: bad, severity: warning}
            exp_annotations:
              summary: Items or messages are set aside. See the status page.

  - interval: 1m
    input_series:
      - {series: 'tidings_nats_warnings{instance="bad"}', values: 1x60}
      - {series: 'tidings_nats_warnings{instance="passing"}', values: 0x30 1x30}
    alert_rule_test:
      - alertname: TidingsNatsAmiss
        eval_time: 40m
        exp_alerts:
          - exp_labels: {instance: bad, severity: info}
            exp_annotations:
              summary: A consumer or a limit on NATS needs a look. See the status page.
