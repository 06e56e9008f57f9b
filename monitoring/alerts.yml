# Alert rules for Sheaf. docs/monitoring.md lists them; `promtool test rules alerts_test.yml` tests them.
#
# Every node reports on the whole cluster, so a rule about a volume or another node first
# reduces the reports to one, and takes the most hopeful: it fires once, and only if all agree.
groups:
  - name: sheaf-nodes
    rules:
      - alert: SheafClusterUnreachable
        expr: max by (cluster) (up{job="sheaf"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No node of cluster {{ $labels.cluster }} answers Prometheus.
          remedy: Check that the nodes run (`systemctl status sheaf`), and that Prometheus can reach their metrics port.

      - alert: SheafNoQuorum
        expr: max by (cluster) (sheaf_cluster_quorum) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Cluster {{ $labels.cluster }} has no quorum, and serves no client.
          remedy: Bring back a majority of the voting nodes. `sheaf cluster status` on any node says which are missing.

      - alert: SheafNodeDown
        expr: max by (cluster, node) (sheaf_node_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.node }} of cluster {{ $labels.cluster }} is down or cut off.
          remedy: Start it, or mend its network. If its data is lost, run `sheaf node replace {{ $labels.node }}`.

      # The next two leave out what the three above have said.
      - alert: SheafScrapeFailing
        expr: |
          up{job="sheaf"} == 0
          and on (cluster) up{job="sheaf"} == 1
          unless on (cluster, instance) label_replace(max by (cluster, node) (sheaf_node_up) == 0, "instance", "$1", "node", "(.*)")
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} does not answer Prometheus.
          remedy: Check that it runs, and compare the target with its address and metrics port in `sheaf cluster status --json`.

      - alert: SheafNodeNotReady
        expr: |
          sheaf_ready == 0 and sheaf_healthy == 1
          unless on (cluster) max by (cluster) (sheaf_cluster_quorum) == 0
          unless on (cluster, instance) label_replace(max by (cluster, node) (sheaf_node_up) == 0, "instance", "$1", "node", "(.*)")
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} runs, but serves no client.
          remedy: "`sheaf cluster status` on that node says what it waits for."

      - alert: SheafDatabaseFailed
        expr: sheaf_healthy == 0 unless sheaf_disk_out_of_service == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The volume database on node {{ $labels.instance }} of cluster {{ $labels.cluster }} has failed.
          remedy: Check the space and the health of the file system that holds its data folder, then restart the node.

      - alert: SheafSurveyFailing
        expr: sheaf_survey_success == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} cannot measure the cluster in time, so alerts on volumes may be missed.
          remedy: Look for a node whose disk hangs or that is overloaded, with `sheaf cluster status` and the kernel's log.

      - alert: SheafFloatingAddressUnserved
        expr: max by (cluster, address) (sheaf_floating_served) == 0 and on (cluster) sheaf_cluster_quorum == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No node of cluster {{ $labels.cluster }} serves {{ $labels.address }}, so its clients hang.
          remedy: "`sheaf cluster status` says why no N-blade can take the address."

      - alert: SheafMixedVersions
        expr: count by (cluster) (count by (cluster, version) (sheaf_build_info)) > 1
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: The nodes of cluster {{ $labels.cluster }} have run different releases for a day.
          remedy: Finish the upgrade, one node at a time. `sheaf cluster status --json` has each node's version.

  - name: sheaf-volumes
    rules:
      - alert: SheafVolumeUnavailable
        expr: min by (cluster, volume) (sheaf_volume_health_status) == 2
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Files of volume {{ $labels.volume }} in cluster {{ $labels.cluster }} cannot be reached.
          remedy: "`sheaf volume show {{ $labels.volume }}` names the member without a leader. Bring back a majority of its copies."

      - alert: SheafVolumeDegraded
        expr: min by (cluster, volume) (sheaf_volume_health_status) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ $labels.volume }} of cluster {{ $labels.cluster }} is served with fewer current copies than it should have.
          remedy: "`sheaf volume show {{ $labels.volume }}` names the copies. Stop no other node until they are current."

      # Nodes are asked at slightly different moments, so a busy copy that keeps up also shows a lag.
      # Only its leader knows the difference, and calls it stale.
      - alert: SheafCopyLagging
        expr: |
          min by (cluster, volume, node) (sheaf_volume_copy_lag_entries) > 0
          and min by (cluster, volume, node) (sheaf_volume_stale_copies) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} of cluster {{ $labels.cluster }} is up, but has not caught up with volume {{ $labels.volume }}.
          remedy: If `sheaf_catch_up_received_bytes_total` rises there, wait. If not, check the node's log, free space and network.

      - alert: SheafCopyStopped
        expr: sheaf_members_stopped > 0 unless sheaf_disk_out_of_service == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A copy on node {{ $labels.instance }} of cluster {{ $labels.cluster }} has stopped, and has not been repaired.
          remedy: "`sheaf cluster status` names the volume and the cause."

      - alert: SheafVolumeNearlyFull
        expr: min by (cluster, volume) (sheaf_volume_used_bytes / sheaf_volume_size_bytes) >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ $labels.volume }} of cluster {{ $labels.cluster }} is {{ $value | humanizePercentage }} full.
          remedy: Delete files, or run `sheaf volume resize {{ $labels.volume }} SIZE`.

      - alert: SheafVolumeFillingUp
        expr: |
          predict_linear(min by (cluster, volume) (sheaf_volume_used_bytes)[6h:5m], 86400) > max by (cluster, volume) (sheaf_volume_size_bytes)
          and min by (cluster, volume) (sheaf_volume_used_bytes / sheaf_volume_size_bytes) > 0.6
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate, volume {{ $labels.volume }} of cluster {{ $labels.cluster }} is full within a day.
          remedy: Find the writer with `sheaf top --by bytes --volume {{ $labels.volume }}`, or run `sheaf volume resize`.

  - name: sheaf-disks
    rules:
      - alert: SheafDiskOutOfService
        expr: sheaf_disk_out_of_service == 1
        labels: {severity: critical}
        annotations:
          summary: The disk of node {{ $labels.instance }} in cluster {{ $labels.cluster }} failed a write, and is out of service.
          remedy: Mend the disk and restart the node. If the disk is lost, run `sheaf node replace {{ $labels.instance }}`.

      - alert: SheafDiskNearlyFull
        expr: 1 - sheaf_aggregate_free_bytes / sheaf_aggregate_size_bytes >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk of node {{ $labels.instance }} in cluster {{ $labels.cluster }} is {{ $value | humanizePercentage }} full.
          remedy: Delete snapshots or files; `sheaf snapshot list VOLUME` shows what each would free. A full disk stops writes to all its volumes.

      - alert: SheafDiskFillingUp
        expr: |
          predict_linear(sheaf_aggregate_free_bytes[6h], 86400) < 0
          and sheaf_aggregate_free_bytes / sheaf_aggregate_size_bytes < 0.4
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this rate, the disk of node {{ $labels.instance }} in cluster {{ $labels.cluster }} is full within a day.
          remedy: Delete snapshots or files, or have `sheaf volume autodelete` delete snapshots when space runs low.

      - alert: SheafDiskDamaged
        expr: |
          increase(sheaf_disk_damaged_reads_total[1h]) > 0
          or increase(sheaf_blocks_repaired_total[1h]) > 0
          or increase(sheaf_copies_rebuilt_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} has found damaged blocks on its disk.
          remedy: Run `sheaf volume check` on each volume, which repairs from other copies. Plan to replace the disk.

      - alert: SheafIOErrors
        expr: increase(sheaf_io_errors_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} has answered requests with I/O errors.
          remedy: The node's log names the block, and `sheaf volume check` the file. Restore the file, or remove it.

  - name: sheaf-speed
    rules:
      - alert: SheafSlowRequests
        expr: |
          histogram_quantile(0.99, sum by (cluster, volume, le) (rate(sheaf_nfs_request_duration_seconds_bucket{volume!="(none)"}[5m]))) > 0.5
          and sum by (cluster, volume) (rate(sheaf_nfs_request_duration_seconds_count[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the requests to volume {{ $labels.volume }} of cluster {{ $labels.cluster }} take more than half a second.
          remedy: "`sheaf top --volume {{ $labels.volume }}` shows who asks for what. If log flushes are slow too, a disk is the cause."

      - alert: SheafSlowLogFlushes
        expr: histogram_quantile(0.9, rate(sheaf_log_flush_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 10% of the log flushes on node {{ $labels.instance }} of cluster {{ $labels.cluster }} take more than 100 ms.
          remedy: Changes wait for these flushes. Check the disk's health, and what else uses it (`iostat -x`).

      - alert: SheafLongSnapshotHolds
        expr: histogram_quantile(0.9, sum by (cluster, le) (rate(sheaf_snapshot_marker_seconds_bucket[1h]))) > 0.5
        labels: {severity: warning}
        annotations:
          summary: Snapshots in cluster {{ $labels.cluster }} have held changes for more than half a second.
          remedy: A hold lasts a few log flushes of the slowest member. Look for a slow disk or network, or move schedules to a quiet hour.

  - name: sheaf-administration
    rules:
      - alert: SheafJobFailed
        expr: max by (cluster, kind) (increase(sheaf_jobs_ended_total{outcome="failed"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.kind }} job has failed in cluster {{ $labels.cluster }}.
          remedy: "`sheaf job list` finds it, and `sheaf job show ID` says why."

      # A failed run is repeated after 1, 2, 4 and 8 minutes.
      - alert: SheafScheduleFailing
        expr: min by (cluster, volume, schedule) (sheaf_volume_schedule_failures) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Schedule {{ $labels.schedule }} takes no snapshots of volume {{ $labels.volume }} in cluster {{ $labels.cluster }}.
          remedy: "`sheaf schedule list` says why its runs fail."

      - alert: SheafLogbookFailing
        expr: sheaf_logbook_failing == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.instance }} of cluster {{ $labels.cluster }} cannot write its event log or its audit log.
          remedy: Make room on the file system that holds its data folder. Until then, a restart may lose its newest records.

      # The cluster renews its own certificates 45 days ahead, so this is about one from a file.
      - alert: SheafCertificateExpiring
        expr: sheaf_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The HTTPS certificate of node {{ $labels.instance }} in cluster {{ $labels.cluster }} ends within 14 days, or has ended.
          remedy: Renew the files that `admin` names in the node's configuration. It takes them up without a restart.

      - alert: SheafNFSCertificateExpiring
        expr: sheaf_rpc_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The NFS certificate of node {{ $labels.instance }} in cluster {{ $labels.cluster }} ends within 14 days, or has ended.
          remedy: Renew the files that `tls` names in the node's configuration. It takes them up without a restart.

      - alert: SheafFailedLogins
        expr: sum by (cluster, via) (increase(sheaf_logins_total{result=~"refused|throttled"}[10m])) > 20
        labels: {severity: warning}
        annotations:
          summary: Cluster {{ $labels.cluster }} has turned away more than 20 logins over {{ $labels.via }} in 10 minutes.
          remedy: The nodes' logs name the addresses. Give that client a valid token or key, or block it at the firewall.
