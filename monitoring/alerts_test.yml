# Cases for alerts.yml: promtool test rules alerts_test.yml
# Each rule has a moment at which it fires, once, and one at which it does not.
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a whole cluster is silent, and another is not
    interval: 1m
    input_series:
      - {series: 'up{cluster="lab", instance="n1", job="sheaf"}', values: 1 0x10}
      - {series: 'up{cluster="lab", instance="n2", job="sheaf"}', values: 1 0x10}
      - {series: 'up{cluster="other", instance="n1", job="sheaf"}', values: 1x11}
    alert_rule_test:
      - {alertname: SheafClusterUnreachable, eval_time: 2m, exp_alerts: []}
      - alertname: SheafClusterUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab}
            exp_annotations:
              summary: No node of cluster lab answers Prometheus.
              remedy: Check that the nodes run (`systemctl status sheaf`), and that Prometheus can reach their metrics port.
      - {alertname: SheafScrapeFailing, eval_time: 10m, exp_alerts: []}

  - name: a node dies, and is reported once
    interval: 1m
    input_series:
      - {series: 'up{cluster="lab", instance="n1", job="sheaf"}', values: 1x15}
      - {series: 'up{cluster="lab", instance="n2", job="sheaf"}', values: 1x15}
      - {series: 'up{cluster="lab", instance="n3", job="sheaf"}', values: 1x2 0x12}
      - {series: 'sheaf_node_up{cluster="lab", instance="n1", node="n3"}', values: 1x2 0x12}
      - {series: 'sheaf_node_up{cluster="lab", instance="n2", node="n3"}', values: 1x2 0x12}
      - {series: 'sheaf_node_up{cluster="other", instance="n1", node="n3"}', values: 1x15}
    alert_rule_test:
      - {alertname: SheafNodeDown, eval_time: 4m, exp_alerts: []}
      - alertname: SheafNodeDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, node: n3}
            exp_annotations:
              summary: Node n3 of cluster lab is down or cut off.
              remedy: Start it, or mend its network. If its data is lost, run `sheaf node replace n3`.
      - {alertname: SheafScrapeFailing, eval_time: 14m, exp_alerts: []}
      - {alertname: SheafClusterUnreachable, eval_time: 14m, exp_alerts: []}

  - name: a node is hidden from Prometheus and from one other node
    interval: 1m
    input_series:
      - {series: 'up{cluster="lab", instance="n1", job="sheaf"}', values: 1x10}
      - {series: 'up{cluster="lab", instance="n2", job="sheaf"}', values: 1x10}
      - {series: 'up{cluster="lab", instance="n3", job="sheaf"}', values: 0x10}
      - {series: 'sheaf_node_up{cluster="lab", instance="n1", node="n3"}', values: 1x10}
      - {series: 'sheaf_node_up{cluster="lab", instance="n2", node="n3"}', values: 0x10}
    alert_rule_test:
      - {alertname: SheafNodeDown, eval_time: 10m, exp_alerts: []}
      - {alertname: SheafScrapeFailing, eval_time: 4m, exp_alerts: []}
      - alertname: SheafScrapeFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n3, job: sheaf}
            exp_annotations:
              summary: Node n3 of cluster lab does not answer Prometheus.
              remedy: Check that it runs, and compare the target with its address and metrics port in `sheaf cluster status --json`.

  - name: one node is cut off, and later the others lose the quorum
    interval: 1m
    input_series:
      - {series: 'sheaf_cluster_quorum{cluster="lab", instance="n1"}', values: 1x9 0x10}
      - {series: 'sheaf_cluster_quorum{cluster="lab", instance="n3"}', values: 0x20}
      - {series: 'sheaf_cluster_quorum{cluster="other", instance="n1"}', values: 1x20}
      - {series: 'sheaf_node_up{cluster="lab", instance="n1", node="n3"}', values: 0x9 stale}
      - {series: 'sheaf_ready{cluster="lab", instance="n3"}', values: 0x20}
      - {series: 'sheaf_healthy{cluster="lab", instance="n3"}', values: 1x20}
      - {series: 'sheaf_floating_served{cluster="lab", instance="n1", address="198.18.0.51"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: SheafNoQuorum, eval_time: 9m, exp_alerts: []}
      - {alertname: SheafNodeNotReady, eval_time: 9m, exp_alerts: []}
      - alertname: SheafNoQuorum
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab}
            exp_annotations:
              summary: Cluster lab has no quorum, and serves no client.
              remedy: Bring back a majority of the voting nodes. `sheaf cluster status` on any node says which are missing.
      - {alertname: SheafNodeNotReady, eval_time: 20m, exp_alerts: []}
      - {alertname: SheafFloatingAddressUnserved, eval_time: 20m, exp_alerts: []}

  - name: a node never gets ready
    interval: 1m
    input_series:
      - {series: 'sheaf_cluster_quorum{cluster="lab", instance="n1"}', values: 1x10}
      - {series: 'sheaf_ready{cluster="lab", instance="n1"}', values: 1x10}
      - {series: 'sheaf_ready{cluster="lab", instance="n2"}', values: 0x10}
      - {series: 'sheaf_healthy{cluster="lab", instance="n1"}', values: 1x10}
      - {series: 'sheaf_healthy{cluster="lab", instance="n2"}', values: 1x10}
    alert_rule_test:
      - {alertname: SheafNodeNotReady, eval_time: 4m, exp_alerts: []}
      - alertname: SheafNodeNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n2}
            exp_annotations:
              summary: Node n2 of cluster lab runs, but serves no client.
              remedy: "`sheaf cluster status` on that node says what it waits for."

  - name: one node's disk fails, and another's database
    interval: 1m
    input_series:
      - {series: 'sheaf_healthy{cluster="lab", instance="n1"}', values: 1x2 0x10}
      - {series: 'sheaf_healthy{cluster="lab", instance="n2"}', values: 1x2 0x10}
      - {series: 'sheaf_ready{cluster="lab", instance="n1"}', values: 1x2 0x10}
      - {series: 'sheaf_ready{cluster="lab", instance="n2"}', values: 1x2 0x10}
      - {series: 'sheaf_disk_out_of_service{cluster="lab", instance="n1"}', values: 0x2 1x10}
      - {series: 'sheaf_disk_out_of_service{cluster="lab", instance="n2"}', values: 0x13}
      - {series: 'sheaf_members_stopped{cluster="lab", instance="n1"}', values: 0x2 3x10}
    alert_rule_test:
      - {alertname: SheafDiskOutOfService, eval_time: 2m, exp_alerts: []}
      - {alertname: SheafDatabaseFailed, eval_time: 2m, exp_alerts: []}
      - alertname: SheafDiskOutOfService
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, instance: n1}
            exp_annotations:
              summary: The disk of node n1 in cluster lab failed a write, and is out of service.
              remedy: Mend the disk and restart the node. If the disk is lost, run `sheaf node replace n1`.
      - alertname: SheafDatabaseFailed
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, instance: n2}
            exp_annotations:
              summary: The volume database on node n2 of cluster lab has failed.
              remedy: Check the space and the health of the file system that holds its data folder, then restart the node.
      - {alertname: SheafCopyStopped, eval_time: 12m, exp_alerts: []}
      - {alertname: SheafNodeNotReady, eval_time: 12m, exp_alerts: []}

  - name: surveys are late, once on one node and always on another
    interval: 1m
    input_series:
      - {series: 'sheaf_survey_success{cluster="lab", instance="n1"}', values: 1x9 0 1x5}
      - {series: 'sheaf_survey_success{cluster="lab", instance="n2"}', values: 0x15}
    alert_rule_test:
      - {alertname: SheafSurveyFailing, eval_time: 9m, exp_alerts: []}
      - alertname: SheafSurveyFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n2}
            exp_annotations:
              summary: Node n2 of cluster lab cannot measure the cluster in time, so alerts on volumes may be missed.
              remedy: Look for a node whose disk hangs or that is overloaded, with `sheaf cluster status` and the kernel's log.

  - name: a floating address moves, and later finds no node
    interval: 1m
    input_series:
      - {series: 'sheaf_cluster_quorum{cluster="lab", instance="n1"}', values: 1x10}
      - {series: 'sheaf_cluster_quorum{cluster="lab", instance="n2"}', values: 1x10}
      - {series: 'sheaf_floating_served{cluster="lab", instance="n1", address="198.18.0.51"}', values: 1 0 1 1 0x5}
      - {series: 'sheaf_floating_served{cluster="lab", instance="n2", address="198.18.0.51"}', values: 1 0 1 1 0x5}
    alert_rule_test:
      - {alertname: SheafFloatingAddressUnserved, eval_time: 1m, exp_alerts: []}
      - alertname: SheafFloatingAddressUnserved
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, address: 198.18.0.51}
            exp_annotations:
              summary: No node of cluster lab serves 198.18.0.51, so its clients hang.
              remedy: "`sheaf cluster status` says why no N-blade can take the address."

  - name: an upgrade is left half done
    interval: 5m
    input_series:
      - {series: 'sheaf_build_info{cluster="lab", instance="n1", version="v1.0.0"}', values: 1x300}
      - {series: 'sheaf_build_info{cluster="lab", instance="n2", version="v1.1.0"}', values: 1x300}
      - {series: 'sheaf_build_info{cluster="other", instance="n1", version="v0.9.0"}', values: 1x300}
    alert_rule_test:
      - {alertname: SheafMixedVersions, eval_time: 23h, exp_alerts: []}
      - alertname: SheafMixedVersions
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab}
            exp_annotations:
              summary: The nodes of cluster lab have run different releases for a day.
              remedy: Finish the upgrade, one node at a time. `sheaf cluster status --json` has each node's version.

  - name: a volume loses a copy, and then its leader
    interval: 1m
    input_series:
      - {series: 'sheaf_volume_health_status{cluster="lab", instance="n1", volume="vol0"}', values: 0 1x14 2x5}
      - {series: 'sheaf_volume_health_status{cluster="lab", instance="n2", volume="vol0"}', values: 0 1x14 2x5}
      - {series: 'sheaf_volume_health_status{cluster="other", instance="n1", volume="vol0"}', values: 0x21}
    alert_rule_test:
      - {alertname: SheafVolumeDegraded, eval_time: 9m, exp_alerts: []}
      - alertname: SheafVolumeDegraded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0}
            exp_annotations:
              summary: Volume vol0 of cluster lab is served with fewer current copies than it should have.
              remedy: "`sheaf volume show vol0` names the copies. Stop no other node until they are current."
      - {alertname: SheafVolumeUnavailable, eval_time: 12m, exp_alerts: []}
      - alertname: SheafVolumeUnavailable
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, volume: vol0}
            exp_annotations:
              summary: Files of volume vol0 in cluster lab cannot be reached.
              remedy: "`sheaf volume show vol0` names the member without a leader. Bring back a majority of its copies."
      - {alertname: SheafVolumeDegraded, eval_time: 18m, exp_alerts: []}

  - name: a busy copy keeps up on n2, and one on n3 falls behind
    interval: 1m
    input_series:
      - {series: 'sheaf_volume_copy_lag_entries{cluster="lab", instance="n1", volume="vol0", node="n2"}', values: 900x60}
      - {series: 'sheaf_volume_copy_lag_entries{cluster="lab", instance="n2", volume="vol0", node="n2"}', values: 900x60}
      - {series: 'sheaf_volume_stale_copies{cluster="lab", instance="n1", volume="vol0", node="n2"}', values: 0x60}
      - {series: 'sheaf_volume_stale_copies{cluster="lab", instance="n2", volume="vol0", node="n2"}', values: 0x60}
      - {series: 'sheaf_volume_copy_lag_entries{cluster="lab", instance="n1", volume="vol0", node="n3"}', values: 10+500x60}
      - {series: 'sheaf_volume_copy_lag_entries{cluster="lab", instance="n2", volume="vol0", node="n3"}', values: 10+500x60}
      - {series: 'sheaf_volume_stale_copies{cluster="lab", instance="n1", volume="vol0", node="n3"}', values: 0x19 1x40}
      - {series: 'sheaf_volume_stale_copies{cluster="lab", instance="n2", volume="vol0", node="n3"}', values: 0x19 1x40}
    alert_rule_test:
      - {alertname: SheafCopyLagging, eval_time: 45m, exp_alerts: []}
      - alertname: SheafCopyLagging
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0, node: n3}
            exp_annotations:
              summary: Node n3 of cluster lab is up, but has not caught up with volume vol0.
              remedy: If `sheaf_catch_up_received_bytes_total` rises there, wait. If not, check the node's log, free space and network.

  - name: a copy stops and is repaired, and another stays stopped
    interval: 1m
    input_series:
      - {series: 'sheaf_members_stopped{cluster="lab", instance="n1"}', values: 0 1 1 0x7}
      - {series: 'sheaf_members_stopped{cluster="lab", instance="n2"}', values: 0 1x9}
      - {series: 'sheaf_disk_out_of_service{cluster="lab", instance="n1"}', values: 0x10}
      - {series: 'sheaf_disk_out_of_service{cluster="lab", instance="n2"}', values: 0x10}
    alert_rule_test:
      - {alertname: SheafCopyStopped, eval_time: 2m, exp_alerts: []}
      - alertname: SheafCopyStopped
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, instance: n2}
            exp_annotations:
              summary: A copy on node n2 of cluster lab has stopped, and has not been repaired.
              remedy: "`sheaf cluster status` names the volume and the cause."

  - name: a volume and a disk pass 90%
    interval: 1m
    input_series:
      - {series: 'sheaf_volume_size_bytes{cluster="lab", instance="n1", volume="vol0"}', values: 1000x20}
      - {series: 'sheaf_volume_size_bytes{cluster="lab", instance="n2", volume="vol0"}', values: 1000x20}
      - {series: 'sheaf_volume_used_bytes{cluster="lab", instance="n1", volume="vol0"}', values: 890x9 930x10}
      - {series: 'sheaf_volume_used_bytes{cluster="lab", instance="n2", volume="vol0"}', values: 890x9 930x10}
      - {series: 'sheaf_aggregate_size_bytes{cluster="lab", instance="n1"}', values: 1000x20}
      - {series: 'sheaf_aggregate_size_bytes{cluster="lab", instance="n2"}', values: 1000x20}
      - {series: 'sheaf_aggregate_free_bytes{cluster="lab", instance="n1"}', values: 110x9 50x10}
      - {series: 'sheaf_aggregate_free_bytes{cluster="lab", instance="n2"}', values: 500x20}
    alert_rule_test:
      - {alertname: SheafVolumeNearlyFull, eval_time: 9m, exp_alerts: []}
      - {alertname: SheafDiskNearlyFull, eval_time: 9m, exp_alerts: []}
      - alertname: SheafVolumeNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0}
            exp_annotations:
              summary: Volume vol0 of cluster lab is 93% full.
              remedy: Delete files, or run `sheaf volume resize vol0 SIZE`.
      - alertname: SheafDiskNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: The disk of node n1 in cluster lab is 95% full.
              remedy: Delete snapshots or files; `sheaf snapshot list VOLUME` shows what each would free. A full disk stops writes to all its volumes.

  - name: a volume and a disk fill up, beside ones that are fuller but steady
    interval: 5m
    input_series:
      - {series: 'sheaf_volume_size_bytes{cluster="lab", instance="n1", volume="vol0"}', values: 1000x72}
      - {series: 'sheaf_volume_size_bytes{cluster="lab", instance="n2", volume="vol0"}', values: 1000x72}
      - {series: 'sheaf_volume_used_bytes{cluster="lab", instance="n1", volume="vol0"}', values: 500+3x72}
      - {series: 'sheaf_volume_used_bytes{cluster="lab", instance="n2", volume="vol0"}', values: 500+3x72}
      - {series: 'sheaf_volume_size_bytes{cluster="lab", instance="n1", volume="steady"}', values: 1000x72}
      - {series: 'sheaf_volume_used_bytes{cluster="lab", instance="n1", volume="steady"}', values: 850x72}
      - {series: 'sheaf_aggregate_size_bytes{cluster="lab", instance="n1"}', values: 1000x72}
      - {series: 'sheaf_aggregate_size_bytes{cluster="lab", instance="n2"}', values: 1000x72}
      - {series: 'sheaf_aggregate_free_bytes{cluster="lab", instance="n1"}', values: 500-3x72}
      - {series: 'sheaf_aggregate_free_bytes{cluster="lab", instance="n2"}', values: 150x72}
    alert_rule_test:
      - {alertname: SheafVolumeFillingUp, eval_time: 2h, exp_alerts: []}
      - {alertname: SheafDiskFillingUp, eval_time: 2h, exp_alerts: []}
      - alertname: SheafVolumeFillingUp
        eval_time: 5h
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0}
            exp_annotations:
              summary: At this rate, volume vol0 of cluster lab is full within a day.
              remedy: Find the writer with `sheaf top --by bytes --volume vol0`, or run `sheaf volume resize`.
      - alertname: SheafDiskFillingUp
        eval_time: 5h
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: At this rate, the disk of node n1 in cluster lab is full within a day.
              remedy: Delete snapshots or files, or have `sheaf volume autodelete` delete snapshots when space runs low.

  - name: damage is found and repaired, and later some cannot be
    interval: 1m
    input_series:
      - {series: 'sheaf_disk_damaged_reads_total{cluster="lab", instance="n1"}', values: 0x4 2x90}
      - {series: 'sheaf_blocks_repaired_total{cluster="lab", instance="n1"}', values: 0x4 2x90}
      - {series: 'sheaf_disk_damaged_reads_total{cluster="lab", instance="n2"}', values: 7x95}
      - {series: 'sheaf_copies_rebuilt_total{cluster="lab", instance="n3"}', values: 0x79 1x15}
      - {series: 'sheaf_io_errors_total{cluster="lab", instance="n1"}', values: 0x19 1x75}
    alert_rule_test:
      - {alertname: SheafDiskDamaged, eval_time: 4m, exp_alerts: []}
      - alertname: SheafDiskDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: Node n1 of cluster lab has found damaged blocks on its disk.
              remedy: Run `sheaf volume check` on each volume, which repairs from other copies. Plan to replace the disk.
      - {alertname: SheafIOErrors, eval_time: 6m, exp_alerts: []}
      - alertname: SheafIOErrors
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: critical, cluster: lab, instance: n1}
            exp_annotations:
              summary: Node n1 of cluster lab has answered requests with I/O errors.
              remedy: The node's log names the block, and `sheaf volume check` the file. Restore the file, or remove it.
      - {alertname: SheafDiskDamaged, eval_time: 70m, exp_alerts: []}
      - alertname: SheafDiskDamaged
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n3}
            exp_annotations:
              summary: Node n3 of cluster lab has found damaged blocks on its disk.
              remedy: Run `sheaf volume check` on each volume, which repairs from other copies. Plan to replace the disk.

  - name: a busy volume turns slow, beside an idle one with a slow request a minute, and slow calls about no volume
    interval: 1m
    input_series:
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="vol0", le="0.25"}', values: 0+600x20 12540+540x20}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="vol0", le="1"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="vol0", le="+Inf"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_count{cluster="lab", instance="n1", volume="vol0"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n2", volume="vol0", le="0.25"}', values: 0+600x20 12540+540x20}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n2", volume="vol0", le="1"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n2", volume="vol0", le="+Inf"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_count{cluster="lab", instance="n2", volume="vol0"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="idle", le="0.25"}', values: 0x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="idle", le="1"}', values: 0+1x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="idle", le="+Inf"}', values: 0+1x41}
      - {series: 'sheaf_nfs_request_duration_seconds_count{cluster="lab", instance="n1", volume="idle"}', values: 0+1x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="(none)", le="1"}', values: 0x41}
      - {series: 'sheaf_nfs_request_duration_seconds_bucket{cluster="lab", instance="n1", volume="(none)", le="+Inf"}', values: 0+600x41}
      - {series: 'sheaf_nfs_request_duration_seconds_count{cluster="lab", instance="n1", volume="(none)"}', values: 0+600x41}
    alert_rule_test:
      - {alertname: SheafSlowRequests, eval_time: 20m, exp_alerts: []}
      - alertname: SheafSlowRequests
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0}
            exp_annotations:
              summary: Over 1% of the requests to volume vol0 of cluster lab take more than half a second.
              remedy: "`sheaf top --volume vol0` shows who asks for what. If log flushes are slow too, a disk is the cause."

  - name: half of the flushes of one disk turn slow
    interval: 1m
    input_series:
      - {series: 'sheaf_log_flush_seconds_bucket{cluster="lab", instance="n1", le="0.0512"}', values: 0+600x20 12300+300x20}
      - {series: 'sheaf_log_flush_seconds_bucket{cluster="lab", instance="n1", le="0.4096"}', values: 0+600x41}
      - {series: 'sheaf_log_flush_seconds_bucket{cluster="lab", instance="n1", le="+Inf"}', values: 0+600x41}
      - {series: 'sheaf_log_flush_seconds_bucket{cluster="lab", instance="n2", le="0.0512"}', values: 0+600x41}
      - {series: 'sheaf_log_flush_seconds_bucket{cluster="lab", instance="n2", le="+Inf"}', values: 0+600x41}
    alert_rule_test:
      - {alertname: SheafSlowLogFlushes, eval_time: 20m, exp_alerts: []}
      - alertname: SheafSlowLogFlushes
        eval_time: 38m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: Over 10% of the log flushes on node n1 of cluster lab take more than 100 ms.
              remedy: Changes wait for these flushes. Check the disk's health, and what else uses it (`iostat -x`).

  - name: a quick snapshot, and then a slow one
    interval: 1m
    input_series:
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n1", le="0.5"}', values: 0x4 1x15}
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n2", le="0.5"}', values: 0x4 1x15}
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n1", le="1"}', values: 0x4 1x4 2x10}
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n2", le="1"}', values: 0x4 1x4 2x10}
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n1", le="+Inf"}', values: 0x4 1x4 2x10}
      - {series: 'sheaf_snapshot_marker_seconds_bucket{cluster="lab", instance="n2", le="+Inf"}', values: 0x4 1x4 2x10}
    alert_rule_test:
      - {alertname: SheafLongSnapshotHolds, eval_time: 8m, exp_alerts: []}
      - alertname: SheafLongSnapshotHolds
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab}
            exp_annotations:
              summary: Snapshots in cluster lab have held changes for more than half a second.
              remedy: A hold lasts a few log flushes of the slowest member. Look for a slow disk or network, or move schedules to a quiet hour.

  - name: jobs succeed, and one fails
    interval: 1m
    input_series:
      - {series: 'sheaf_jobs_ended_total{cluster="lab", instance="n1", kind="snapshot-create", outcome="done"}', values: 0+1x50}
      - {series: 'sheaf_jobs_ended_total{cluster="lab", instance="n1", kind="snapshot-create", outcome="failed"}', values: 0x9 1x40}
      - {series: 'sheaf_jobs_ended_total{cluster="lab", instance="n2", kind="snapshot-create", outcome="failed"}', values: 0x9 1x40}
    alert_rule_test:
      - {alertname: SheafJobFailed, eval_time: 9m, exp_alerts: []}
      - alertname: SheafJobFailed
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, kind: snapshot-create}
            exp_annotations:
              summary: A snapshot-create job has failed in cluster lab.
              remedy: "`sheaf job list` finds it, and `sheaf job show ID` says why."
      - {alertname: SheafJobFailed, eval_time: 45m, exp_alerts: []}

  - name: a run fails and its repeat succeeds, and later all fail
    interval: 1m
    input_series:
      - {series: 'sheaf_volume_schedule_failures{cluster="lab", instance="n1", volume="vol0", schedule="hourly"}', values: 0 1 0x7 1 2 2 3x15}
      - {series: 'sheaf_volume_schedule_failures{cluster="lab", instance="n2", volume="vol0", schedule="hourly"}', values: 0 1 0x7 1 2 2 3x15}
    alert_rule_test:
      - {alertname: SheafScheduleFailing, eval_time: 1m, exp_alerts: []}
      - alertname: SheafScheduleFailing
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, volume: vol0, schedule: hourly}
            exp_annotations:
              summary: Schedule hourly takes no snapshots of volume vol0 in cluster lab.
              remedy: "`sheaf schedule list` says why its runs fail."

  - name: a data folder is full for a moment, and later stays full
    interval: 1m
    input_series:
      - {series: 'sheaf_logbook_failing{cluster="lab", instance="n1"}', values: 0 1 0 1x7}
    alert_rule_test:
      - {alertname: SheafLogbookFailing, eval_time: 7m, exp_alerts: []}
      - alertname: SheafLogbookFailing
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: Node n1 of cluster lab cannot write its event log or its audit log.
              remedy: Make room on the file system that holds its data folder. Until then, a restart may lose its newest records.

  - name: a mistake at a login, and then guesses spread over the nodes
    interval: 1m
    input_series:
      - {series: 'sheaf_logins_total{cluster="lab", instance="n1", via="https", result="accepted"}', values: 0+100x30}
      - {series: 'sheaf_logins_total{cluster="lab", instance="n1", via="ssh", result="refused"}', values: 0 1x9 3+2x19}
      - {series: 'sheaf_logins_total{cluster="lab", instance="n2", via="ssh", result="refused"}', values: 0 1x9 3+2x19}
    alert_rule_test:
      - {alertname: SheafFailedLogins, eval_time: 10m, exp_alerts: []}
      - alertname: SheafFailedLogins
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, via: ssh}
            exp_annotations:
              summary: Cluster lab has turned away more than 20 logins over ssh in 10 minutes.
              remedy: The nodes' logs name the addresses. Give that client a valid token or key, or block it at the firewall.

  - name: the certificate of NFS comes within 14 days of its end
    interval: 1m
    input_series:
      - {series: 'sheaf_rpc_tls_certificate_expiry_timestamp_seconds{cluster="lab", instance="n1"}', values: 1209900x10}
    alert_rule_test:
      - {alertname: SheafNFSCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: SheafNFSCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: The NFS certificate of node n1 in cluster lab ends within 14 days, or has ended.
              remedy: Renew the files that `tls` names in the node's configuration. It takes them up without a restart.

  - name: a certificate comes within 14 days of its end, and is renewed
    interval: 1m
    input_series:
      - {series: 'sheaf_certificate_expiry_timestamp_seconds{cluster="lab", instance="n1"}', values: 1209900x10 7776000x5}
    alert_rule_test:
      - {alertname: SheafCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: SheafCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, cluster: lab, instance: n1}
            exp_annotations:
              summary: The HTTPS certificate of node n1 in cluster lab ends within 14 days, or has ended.
              remedy: Renew the files that `admin` names in the node's configuration. It takes them up without a restart.
      - {alertname: SheafCertificateExpiring, eval_time: 12m, exp_alerts: []}
