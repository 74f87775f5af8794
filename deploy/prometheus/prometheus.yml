global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: utility
    scrape_interval: 1s # faster than its rounds
    static_configs:
      - targets: ["utility:9470"]

  # Homes, fleets and the aggregator: the name has one address for each container.
  - job_name: members
    dns_sd_configs:
      - names: [members]
        type: A
        port: 9471
        refresh_interval: 5s
