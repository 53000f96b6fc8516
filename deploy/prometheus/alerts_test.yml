# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: PsyncdDown after two minutes of silence
    interval: 1m
    input_series:
      - series: up{job="psyncd",instance="a"}
        values: 1 0x10
    alert_rule_test:
      - {eval_time: 2m, alertname: PsyncdDown, exp_alerts: []}
      - eval_time: 3m
        alertname: PsyncdDown
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a cannot be scraped.
              action: Check the process and its log. Restart it before the backlog of the origin runs out, or point its replicas at another psyncd.

  - name: PsyncdUpstreamDown after two minutes, not for a blip
    interval: 1m
    input_series:
      - series: psyncd_upstream_up{job="psyncd",instance="a"}
        values: 1 0 1 0x10
      - series: psyncd_upstream_state{job="psyncd",instance="a",state="held"}
        values: 0x13
    alert_rule_test:
      - {eval_time: 4m, alertname: PsyncdUpstreamDown, exp_alerts: []}
      - eval_time: 5m
        alertname: PsyncdUpstreamDown
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a is not streaming from its upstream, so its replicas are going stale.
              action: Run psyncd status for the last error or the progress of a full sync, and psyncd check to try the address, TLS and credentials.

  - name: PsyncdUpstreamDown not while held
    interval: 1m
    input_series:
      - series: psyncd_upstream_up{job="psyncd",instance="a"}
        values: 0x10
      - series: psyncd_upstream_state{job="psyncd",instance="a",state="held"}
        values: 1x10
    alert_rule_test:
      - {eval_time: 10m, alertname: PsyncdUpstreamDown, exp_alerts: []}

  - name: PsyncdOriginHeld at once
    interval: 1m
    input_series:
      - series: psyncd_upstream_state{job="psyncd",instance="a",state="held"}
        values: 0 1
      - series: psyncd_upstream_state{job="psyncd",instance="a",state="up"}
        values: 1 0
    alert_rule_test:
      - {eval_time: 0m, alertname: PsyncdOriginHeld, exp_alerts: []}
      - eval_time: 1m
        alertname: PsyncdOriginHeld
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical, state: held}
            exp_annotations:
              summary: The origin of psyncd a came back empty or far smaller, and psyncd is serving the old data.
              action: Restore the origin, for which psyncd export gives the data, or send PSYNCD ACCEPT to follow it and replace the data on all replicas.

  - name: PsyncdPaused in place of PsyncdUpstreamDown
    interval: 1m
    input_series:
      - series: psyncd_upstream_up{job="psyncd",instance="a"}
        values: 0x20
      - series: psyncd_upstream_state{job="psyncd",instance="a",state="paused"}
        values: 1x20
    alert_rule_test:
      - {eval_time: 14m, alertname: PsyncdPaused, exp_alerts: []}
      - {eval_time: 14m, alertname: PsyncdUpstreamDown, exp_alerts: []}
      - eval_time: 15m
        alertname: PsyncdPaused
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning, state: paused}
            exp_annotations:
              summary: psyncd a has been paused for 15 minutes, and is serving old data.
              action: Send PSYNCD RESUME once the work is done. A pause outlasts a restart, and costs a full sync if it outlasts the backlog of the origin.

  - name: PsyncdStale, but not below a hold
    interval: 1m
    input_series:
      - series: psyncd_staleness_seconds{job="psyncd",instance="a"}
        values: 0 40+60x5
      - series: psyncd_origin_path{job="psyncd",instance="a",path="held"}
        values: 0x6
      - series: psyncd_staleness_seconds{job="psyncd",instance="b"}
        values: 0 40+60x5
      - series: psyncd_origin_path{job="psyncd",instance="b",path="held"}
        values: 1x6
    alert_rule_test:
      - {eval_time: 1m, alertname: PsyncdStale, exp_alerts: []}
      - eval_time: 2m
        alertname: PsyncdStale
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a may be more than 30 seconds behind the origin, and its replicas with it.
              action: Run psyncd status here and on each tier above. The topmost stale one has a dead, hung or slow link, or a failing disk.

  - name: PsyncdReplicaStale only below a current psyncd
    interval: 1m
    input_series:
      - series: psyncd_staleness_seconds{job="psyncd",instance="a"}
        values: 0x20
      - series: psyncd_replica_staleness_seconds{job="psyncd",instance="a",replica="slow:6379"}
        values: 1000000000x20
      - series: psyncd_replica_staleness_seconds{job="psyncd",instance="a",replica="well:6379"}
        values: 1x20
      - series: psyncd_staleness_seconds{job="psyncd",instance="b"}
        values: 40x20
      - series: psyncd_replica_staleness_seconds{job="psyncd",instance="b",replica="well:6379"}
        values: 41x20
    alert_rule_test:
      - {eval_time: 14m, alertname: PsyncdReplicaStale, exp_alerts: []}
      - eval_time: 15m
        alertname: PsyncdReplicaStale
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning, replica: "slow:6379"}
            exp_annotations:
              summary: Replica slow:6379 has not been current for 15 minutes, although psyncd a is.
              action: Run psyncd status to see whether it waits, loads or replays. Keep reads off it with psyncd probe.

  - name: PsyncdReplicaLagging only for an online replica that is behind
    interval: 1m
    input_series:
      - series: psyncd_replica_lag_seconds{job="psyncd",instance="a",replica="slow:6379"}
        values: 40x10
      - series: psyncd_replica_online{job="psyncd",instance="a",replica="slow:6379"}
        values: 1x10
      - series: psyncd_replica_lag_seconds{job="psyncd",instance="a",replica="fine:6379"}
        values: 1x10
      - series: psyncd_replica_online{job="psyncd",instance="a",replica="fine:6379"}
        values: 1x10
      - series: psyncd_replica_lag_seconds{job="psyncd",instance="a",replica="loading:6379"}
        values: 400x10
      - series: psyncd_replica_online{job="psyncd",instance="a",replica="loading:6379"}
        values: 0x10
    alert_rule_test:
      - {eval_time: 4m, alertname: PsyncdReplicaLagging, exp_alerts: []}
      - eval_time: 5m
        alertname: PsyncdReplicaLagging
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning, replica: "slow:6379"}
            exp_annotations:
              summary: Replica slow:6379 of psyncd a is more than 30 seconds behind.
              action: Check its CPU, slow commands and network, and --sync-bandwidth. It needs a full sync if it falls out of the backlog.

  - name: PsyncdBacklogWindowShort when the budget trims it
    interval: 1m
    input_series:
      - series: psyncd_backlog_window_seconds{job="psyncd",instance="a"}
        values: 300x30
      - series: psyncd_backlog_size_bytes{job="psyncd",instance="a"}
        values: 1000x30
    alert_rule_test:
      - {eval_time: 19m, alertname: PsyncdBacklogWindowShort, exp_alerts: []}
      - eval_time: 20m
        alertname: PsyncdBacklogWindowShort
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: The backlog of psyncd a covers less than 15 minutes.
              action: Raise --max-disk, and the volume if need be. A replica that is away for longer than the window needs a full sync.

  - name: PsyncdBacklogWindowShort not while a new one grows
    interval: 1m
    input_series:
      - series: psyncd_backlog_window_seconds{job="psyncd",instance="a"}
        values: 0+60x30
      - series: psyncd_backlog_size_bytes{job="psyncd",instance="a"}
        values: 1+1000x30
    alert_rule_test:
      - {eval_time: 14m, alertname: PsyncdBacklogWindowShort, exp_alerts: []}
      - {eval_time: 21m, alertname: PsyncdBacklogWindowShort, exp_alerts: []}

  - name: PsyncdBacklogWindowShort not before the first sync
    interval: 1m
    input_series:
      - series: psyncd_backlog_window_seconds{job="psyncd",instance="a"}
        values: 0x30
      - series: psyncd_backlog_size_bytes{job="psyncd",instance="a"}
        values: 0x30
    alert_rule_test:
      - {eval_time: 30m, alertname: PsyncdBacklogWindowShort, exp_alerts: []}

  - name: PsyncdOriginForkingRepeatedly on the fourth fork, until it is an hour old
    interval: 1m
    input_series:
      - series: psyncd_origin_forks_total{job="psyncd",instance="a"}
        values: 1x60 2x9 3x9 4x9 5x70
    alert_rule_test:
      - {eval_time: 89m, alertname: PsyncdOriginForkingRepeatedly, exp_alerts: []}
      - eval_time: 92m
        alertname: PsyncdOriginForkingRepeatedly
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: psyncd a made its origin fork more than three times in an hour.
              action: Read the reasons on the status page. For refreshes, raise --max-disk and --max-replay or use --snapshot-from; for full syncs, raise repl-backlog-size and the replica output buffer limit on the origin.
      - {eval_time: 155m, alertname: PsyncdOriginForkingRepeatedly, exp_alerts: []}

  - name: PsyncdDiskFailing while it lasts
    interval: 1m
    input_series:
      - series: psyncd_disk_failing{job="psyncd",instance="a"}
        values: 0 1x30
      - series: psyncd_disk_errors_total{job="psyncd",instance="a"}
        values: 0 1x30
    alert_rule_test:
      - {eval_time: 0m, alertname: PsyncdDiskFailing, exp_alerts: []}
      - eval_time: 25m
        alertname: PsyncdDiskFailing
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a has a failing disk, or could not write its store in the last 10 minutes.
              action: Run psyncd status for the error. Free or grow the volume, or lower --max-disk; psyncd carries on by itself once it can write.

  - name: PsyncdDiskFailing for a failure between two scrapes
    interval: 1m
    input_series:
      - series: psyncd_disk_failing{job="psyncd",instance="a"}
        values: 0x30
      - series: psyncd_disk_errors_total{job="psyncd",instance="a"}
        values: 0 0 1x28
    alert_rule_test:
      - eval_time: 3m
        alertname: PsyncdDiskFailing
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a has a failing disk, or could not write its store in the last 10 minutes.
              action: Run psyncd status for the error. Free or grow the volume, or lower --max-disk; psyncd carries on by itself once it can write.
      - {eval_time: 15m, alertname: PsyncdDiskFailing, exp_alerts: []}

  - name: PsyncdDiskOverBudget above the budget, not at it
    interval: 1m
    input_series:
      - series: psyncd_disk_used_bytes{job="psyncd",instance="a"}
        values: 100x20 120x20
      - series: psyncd_disk_budget_bytes{job="psyncd",instance="a"}
        values: 100x41
    alert_rule_test:
      - {eval_time: 20m, alertname: PsyncdDiskOverBudget, exp_alerts: []}
      - {eval_time: 35m, alertname: PsyncdDiskOverBudget, exp_alerts: []}
      - eval_time: 36m
        alertname: PsyncdDiskOverBudget
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: The store of psyncd a stays above its disk budget.
              action: Look for other files in --dir, and raise --max-disk to several times the size of the snapshot.

  - name: PsyncdStoreDamaged for an hour after a find
    interval: 1m
    input_series:
      - series: psyncd_store_damaged_files_total{job="psyncd",instance="a"}
        values: 0x70 1x80
      - series: process_start_time_seconds{job="psyncd",instance="a"}
        values: 0x151
    alert_rule_test:
      - {eval_time: 70m, alertname: PsyncdStoreDamaged, exp_alerts: []}
      - eval_time: 72m
        alertname: PsyncdStoreDamaged
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: psyncd a found a damaged file in its store.
              action: psyncd sets the file aside and heals from upstream. Find its name in the log, and check the disk and the kernel log.
      - {eval_time: 140m, alertname: PsyncdStoreDamaged, exp_alerts: []}

  - name: PsyncdStoreDamaged for a find at start-up
    interval: 1m
    input_series:
      - series: psyncd_store_damaged_files_total{job="psyncd",instance="a"}
        values: 1x80
      - series: process_start_time_seconds{job="psyncd",instance="a"}
        values: 0x80
    alert_rule_test:
      - eval_time: 1m
        alertname: PsyncdStoreDamaged
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: psyncd a found a damaged file in its store.
              action: psyncd sets the file aside and heals from upstream. Find its name in the log, and check the disk and the kernel log.
      - {eval_time: 70m, alertname: PsyncdStoreDamaged, exp_alerts: []}

  - name: PsyncdRestoreWindowCut
    interval: 1m
    input_series:
      - series: psyncd_restore_window_cut{job="psyncd",instance="a"}
        values: 0 1x10
    alert_rule_test:
      - {eval_time: 5m, alertname: PsyncdRestoreWindowCut, exp_alerts: []}
      - eval_time: 6m
        alertname: PsyncdRestoreWindowCut
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: The disk budget of psyncd a keeps less than --restore-window restorable.
              action: Raise --max-disk, and the volume if need be, or shorten --restore-window. psyncd_restore_window_seconds says how far back an export reaches.

  - name: PsyncdReplicasGone
    interval: 1m
    input_series:
      - series: psyncd_replicas_all_gone{job="psyncd",instance="a"}
        values: 0 1x10
    alert_rule_test:
      - {eval_time: 2m, alertname: PsyncdReplicasGone, exp_alerts: []}
      - eval_time: 4m
        alertname: PsyncdReplicasGone
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: warning}
            exp_annotations:
              summary: Every replica of psyncd a has gone.
              action: Run psyncd status to see which left and when, and read their logs. If they were moved on purpose, restart or stop this psyncd.

  - name: PsyncdNoReplicaOffered
    interval: 1m
    input_series:
      - series: psyncd_replicas_offered{job="psyncd",instance="a"}
        values: 2 0x10
      - series: psyncd_reads_served{job="psyncd",instance="a"}
        values: 1 1x5 0x4
    alert_rule_test:
      - {eval_time: 9m, alertname: PsyncdNoReplicaOffered, exp_alerts: []}
      - eval_time: 4m
        alertname: PsyncdNoReplicaOffered
        exp_alerts:
          - exp_labels: {job: psyncd, instance: a, severity: critical}
            exp_annotations:
              summary: psyncd a has no current replica to offer to applications.
              action: Reads fail or go to the origin. Run psyncd status, which says why each replica is not offered.
