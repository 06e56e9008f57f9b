# Prometheus for one Sheaf cluster of three nodes. See docs/monitoring.md.
global:
  scrape_interval: 15s
  scrape_timeout: 10s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules expect this job name. List every node of every cluster, by its own
  # address and never a floating one. `cluster` keeps clusters apart, and `instance`
  # is the node's name, as `sheaf node list` has it.
  - job_name: sheaf
    static_configs:
      - {targets: ["198.18.0.1:9420"], labels: {cluster: lab, instance: n1}}
      - {targets: ["198.18.0.2:9420"], labels: {cluster: lab, instance: n2}}
      - {targets: ["198.18.0.3:9420"], labels: {cluster: lab, instance: n3}}

# To have alerts delivered:
# alerting:
#   alertmanagers:
#     - static_configs: [{targets: ["localhost:9093"]}]
