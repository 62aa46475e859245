global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts know the switches by this name.
  - job_name: lbl5
    static_configs:
      - targets: ["127.0.0.1:9180"]
