# For `rule_files`. Scrape /metrics on each node, in a job named tidings. The thresholds are starting points.
groups:
  - name: tidings
    rules:
      - alert: TidingsDown
        expr: up{job="tidings"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The node does not answer. Read its log.

      - alert: TidingsAbsent
        expr: absent(up{job="tidings"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no target in the job tidings.

      - alert: TidingsNotReady
        expr: tidings_ready == 0 unless tidings_standby == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: The node is not ready. GET /readyz says why.

      - alert: TidingsStalled
        expr: tidings_stream_lag_items > 0 and rate(tidings_items_total[5m]) == 0 unless tidings_standby == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Items wait in NATS, and the node takes none. Run tidings doctor.

      # Neither of the next two rules fires when items arrive but match nothing.
      - alert: TidingsNothingComingIn
        expr: tidings_nothing_coming_in == 1 unless tidings_standby == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No item has come for quiet_after. Check the sources, and whatever sends items.

      - alert: TidingsNothingGoingOut
        expr: tidings_nothing_going_out == 1 unless tidings_standby == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Alerts are waiting, and none is leaving. See the status page.

      - alert: TidingsProfileFaulty
        expr: tidings_faulty_profiles > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A profile could not decide some items, or is set aside. See the status page.

      - alert: TidingsDestinationStopped
        expr: tidings_stopped_destinations > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A destination refuses for good, and gets nothing. See the status page.

      - alert: TidingsInputSetAside
        expr: tidings_rejects > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Items or messages are set aside. See the status page.

      - alert: TidingsNatsAmiss
        expr: tidings_nats_warnings > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: A consumer or a limit on NATS needs a look. See the status page.

      # A backlog that is shrinking needs no action.
      - alert: TidingsFallingBehind
        expr: tidings_stream_lag_items > 1000 and deriv(tidings_stream_lag_items[10m]) > 0 unless tidings_standby == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Items come faster than they are matched, and will fill the stream.

      - alert: TidingsSlow
        expr: histogram_quantile(0.99, rate(tidings_item_latency_seconds_bucket[5m])) > 2
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of items take more than two seconds.

      - alert: TidingsOverloaded
        expr: rate(tidings_overload_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Requests are being refused for load.

      # A high pass rate matters only when there are many profiles.
      - alert: TidingsPrefilterWeak
        expr: rate(tidings_candidates_total[15m]) / rate(tidings_pairs_total[15m]) > 0.1 and tidings_profiles > 1000
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Over 10% of rules pass the prefilter. Look for those that tidings check warns of.

      - alert: TidingsDeliveriesFailing
        expr: |
          sum without (outcome) (rate(tidings_deliveries_total{outcome="failed"}[15m]))
          / sum without (outcome) (rate(tidings_deliveries_total[15m])) > 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of deliveries fail. See tidings deliveries.

      - alert: TidingsOutboxGrowing
        expr: tidings_outbox_deliveries > 1000 and deriv(tidings_outbox_deliveries[15m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Deliveries are piling up. See tidings deliveries.

      # Only new dead letters fire this rule, because old ones may be kept on purpose.
      - alert: TidingsDeadLetters
        expr: delta(tidings_dead_letters[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: There are new dead letters. See tidings deliveries.

      # A busy node always has a batch or so in flight.
      - alert: TidingsAlertsUnpublished
        expr: tidings_unpublished_alerts > 100 and deriv(tidings_unpublished_alerts[10m]) >= 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Stored alerts are not reaching NATS. Run tidings doctor.

      - alert: TidingsTrainingBehind
        expr: tidings_training_queue > 100
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Profiles are waiting to learn from their judgements.

      - alert: TidingsIndexBehind
        expr: tidings_index_lag_items > 10000
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Searches miss the newest items.

      - alert: TidingsSourceQuiet
        expr: tidings_quiet_sources > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A source has gone quiet. Check whatever sends its items.

      # Sites often fail for a few polls.
      - alert: TidingsFeedsFailing
        expr: tidings_failing_feeds > 0
        for: 6h
        labels: {severity: info}
        annotations:
          summary: A feed cannot be fetched. See tidings feeds.

      - alert: TidingsDiskFilling
        expr: predict_linear(tidings_disk_free_bytes[6h], 24 * 3600) < 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The disk will be full within a day. Add space, or lower retention.

      - alert: TidingsDiskLow
        expr: tidings_disk_free_bytes < 512 * 1024 * 1024
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Under 512 MiB is free, and on a full disk no item can be stored.
