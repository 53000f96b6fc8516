# Alert rules for psyncd. Each "action" says what to do.
groups:
  - name: psyncd
    rules:
      - alert: PsyncdDown
        expr: up{job="psyncd"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: psyncd {{ $labels.instance }} cannot be scraped.
          action: Check the process and its log. Restart it before the backlog of the origin runs out, or point its replicas at another psyncd.

      # A hold and a pause have their own alerts.
      - alert: PsyncdUpstreamDown
        expr: psyncd_upstream_up == 0 unless ignoring (state) psyncd_upstream_state{state=~"held|paused"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: psyncd {{ $labels.instance }} is not streaming from its upstream, so its replicas are going stale.
          action: Run psyncd status for the last error or the progress of a full sync, and psyncd check to try the address, TLS and credentials.

      - alert: PsyncdOriginHeld
        expr: psyncd_upstream_state{state="held"} == 1
        labels:
          severity: critical
        annotations:
          summary: The origin of psyncd {{ $labels.instance }} came back empty or far smaller, and psyncd is serving the old data.
          action: Restore the origin, for which psyncd export gives the data, or send PSYNCD ACCEPT to follow it and replace the data on all replicas.

      - alert: PsyncdPaused
        expr: psyncd_upstream_state{state="paused"} == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: psyncd {{ $labels.instance }} has been paused for 15 minutes, and is serving old data.
          action: Send PSYNCD RESUME once the work is done. A pause outlasts a restart, and costs a full sync if it outlasts the backlog of the origin.

      # This also catches a link that is up but slow, and a fault in a tier above.
      - alert: PsyncdStale
        expr: psyncd_staleness_seconds > 30 unless ignoring (path) psyncd_origin_path{path="held"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: psyncd {{ $labels.instance }} may be more than 30 seconds behind the origin, and its replicas with it.
          action: Run psyncd status here and on each tier above. The topmost stale one has a dead, hung or slow link, or a failing disk.

      # A stale psyncd gives one alert, not one for each replica. A sync that never ends counts.
      - alert: PsyncdReplicaStale
        expr: psyncd_replica_staleness_seconds > 30 and ignoring (replica) psyncd_staleness_seconds <= 30
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Replica {{ $labels.replica }} has not been current for 15 minutes, although psyncd {{ $labels.instance }} is.
          action: Run psyncd status to see whether it waits, loads or replays. Keep reads off it with psyncd probe.

      # A replica that is receiving or loading a snapshot is expected to be behind.
      - alert: PsyncdReplicaLagging
        expr: psyncd_replica_lag_seconds > 30 and psyncd_replica_online == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Replica {{ $labels.replica }} of psyncd {{ $labels.instance }} is more than 30 seconds behind.
          action: Check its CPU, slow commands and network, and --sync-bandwidth. It needs a full sync if it falls out of the backlog.

      # A new backlog outgrows the threshold before "for" ends; one that the budget trims does not.
      - alert: PsyncdBacklogWindowShort
        expr: psyncd_backlog_window_seconds < 15 * 60 and psyncd_backlog_size_bytes > 0
        for: 20m
        labels:
          severity: warning
        annotations:
          summary: The backlog of psyncd {{ $labels.instance }} covers less than 15 minutes.
          action: Raise --max-disk, and the volume if need be. A replica that is away for longer than the window needs a full sync.

      - alert: PsyncdOriginForkingRepeatedly
        expr: round(increase(psyncd_origin_forks_total[1h])) > 3
        labels:
          severity: warning
        annotations:
          summary: psyncd {{ $labels.instance }} made its origin fork more than three times in an hour.
          action: Read the reasons on the status page. For refreshes, raise --max-disk and --max-replay or use --snapshot-from; for full syncs, raise repl-backlog-size and the replica output buffer limit on the origin.

      - alert: PsyncdDiskFailing
        expr: psyncd_disk_failing == 1 or increase(psyncd_disk_errors_total[10m]) > 0
        labels:
          severity: critical
        annotations:
          summary: psyncd {{ $labels.instance }} has a failing disk, or could not write its store in the last 10 minutes.
          action: Run psyncd status for the error. Free or grow the volume, or lower --max-disk; psyncd carries on by itself once it can write.

      # A store just under its budget is normal: the backlog fills what there is.
      - alert: PsyncdDiskOverBudget
        expr: psyncd_disk_used_bytes > psyncd_disk_budget_bytes and psyncd_disk_budget_bytes > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: The store of psyncd {{ $labels.instance }} stays above its disk budget.
          action: Look for other files in --dir, and raise --max-disk to several times the size of the snapshot.

      # The second half catches damage found at start-up, before the first scrape.
      - alert: PsyncdStoreDamaged
        expr: |
          increase(psyncd_store_damaged_files_total[1h]) > 0
          or (psyncd_store_damaged_files_total > 0 and time() - process_start_time_seconds < 3600)
        labels:
          severity: warning
        annotations:
          summary: psyncd {{ $labels.instance }} found a damaged file in its store.
          action: psyncd sets the file aside and heals from upstream. Find its name in the log, and check the disk and the kernel log.

      - alert: PsyncdRestoreWindowCut
        expr: psyncd_restore_window_cut == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The disk budget of psyncd {{ $labels.instance }} keeps less than --restore-window restorable.
          action: Raise --max-disk, and the volume if need be, or shorten --restore-window. psyncd_restore_window_seconds says how far back an export reaches.

      - alert: PsyncdReplicasGone
        expr: psyncd_replicas_all_gone == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Every replica of psyncd {{ $labels.instance }} has gone.
          action: Run psyncd status to see which left and when, and read their logs. If they were moved on purpose, restart or stop this psyncd.

      - alert: PsyncdNoReplicaOffered
        expr: psyncd_replicas_offered == 0 and psyncd_reads_served == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: psyncd {{ $labels.instance }} has no current replica to offer to applications.
          action: Reads fail or go to the origin. Run psyncd status, which says why each replica is not offered.
