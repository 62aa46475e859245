# promtool test rules alerts.test.yml
# Each test has series that must fire the alert, and then like ones that must not.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="lbl5",instance="s"}', values: 0x30}
      - {series: 'up{job="lbl5",instance="ok"}', values: 1x30}
    alert_rule_test:
      - alertname: Lbl5SwitchDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: s, job: lbl5}
            exp_annotations:
              summary: "The switch s does not answer."
              description: "See `systemctl status lbl5` on that host."

  - interval: 1m
    input_series:
      - {series: 'l5_cache_up{instance="s",cache="a"}', values: 0x30}
      - {series: 'l5_cache_up{instance="ok",cache="a"}', values: 0x30}
      - {series: 'l5_cache_up{instance="ok",cache="b"}', values: 1x30}
    alert_rule_test:
      - alertname: Lbl5NoCacheUp
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: s}
            exp_annotations:
              summary: "Every request at s goes to the origin."
              description: "`l5 status` says why each cache is out."

  - interval: 1m
    input_series:
      - {series: 'l5_cache_state{instance="s",cache="a",state="down"}', values: 1x30}
      - {series: 'l5_cache_state{instance="s",cache="b",state="drained"}', values: 1x30}
      - {series: 'l5_cache_state{instance="s",cache="b",state="down"}', values: 0x30}
    alert_rule_test:
      - alertname: Lbl5CacheDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, cache: a, state: down}
            exp_annotations:
              summary: "Cache a is down, as s sees it."
              description: "`l5 status` says why. Drain a cache to silence this during work on it."

  - interval: 1m
    input_series:
      - {series: 'l5_cache_ejections_total{instance="s",cache="a"}', values: 0+1x30}
      - {series: 'l5_cache_ejections_total{instance="s",cache="b"}', values: 0x15 1x14}
    alert_rule_test:
      - alertname: Lbl5CacheEjected
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, cache: a}
            exp_annotations:
              summary: "Cache a keeps failing requests that succeed elsewhere."
              description: "See the cache's own log."

  - interval: 1m
    input_series:
      - {series: 'l5_cache_reporting{instance="s",cache="a"}', values: 1x5 0x24}
      - {series: 'l5_cache_up{instance="s",cache="a"}', values: 1x30}
      - {series: 'l5_cache_reporting{instance="s",cache="b"}', values: 0x30}
      - {series: 'l5_cache_up{instance="s",cache="b"}', values: 1x30}
    alert_rule_test:
      - alertname: Lbl5ReporterSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, cache: a}
            exp_annotations:
              summary: "Cache a has stopped reporting, so its digest is not used."
              description: "Check that its agent runs, and that UDP passes both ways."

  - interval: 1m
    input_series:
      - {series: 'l5_cache_digest_errors_total{instance="s",cache="a",kind="false_hit"}', values: 0+300x30}
      - {series: 'l5_cache_digest_checks_total{instance="s",cache="a"}', values: 0+600x30}
      - {series: 'l5_cache_digest_errors_total{instance="s",cache="b",kind="false_hit"}', values: 0+60x30}
      - {series: 'l5_cache_digest_checks_total{instance="s",cache="b"}', values: 0+600x30}
    alert_rule_test:
      - alertname: Lbl5DigestInaccurate
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, cache: a}
            exp_annotations:
              summary: "The digest of cache a is wrong about many requests."
              description: "Its agent may spell keys differently, or its objects expire at once."

  - interval: 1m
    input_series:
      - {series: 'l5_responses_total{instance="s",class="5xx"}', values: 0+60x30}
      - {series: 'l5_responses_total{instance="s",class="2xx"}', values: 0+600x30}
      - {series: 'l5_responses_total{instance="ok",class="5xx"}', values: 0+6x30}
      - {series: 'l5_responses_total{instance="ok",class="2xx"}', values: 0+600x30}
    alert_rule_test:
      - alertname: Lbl5ManyErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, instance: s}
            exp_annotations:
              summary: "Over 5% of the responses at s are server errors."
              description: "l5_refusals_total and l5_upstream_failures_total say whose they are."

  - interval: 1m
    input_series:
      - {series: 'l5_first_byte_seconds_bucket{instance="s",source="hit",le="0.5"}', values: 0+90x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="s",source="hit",le="1"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="s",source="hit",le="+Inf"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="hit",le="0.5"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="hit",le="1"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="hit",le="+Inf"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="miss",le="0.5"}', values: 0x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="miss",le="1"}', values: 0+100x30}
      - {series: 'l5_first_byte_seconds_bucket{instance="ok",source="miss",le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - alertname: Lbl5SlowHits
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s}
            exp_annotations:
              summary: "Hits at s are slow."
              description: "l5_cache_first_byte_seconds says at which cache."

  - interval: 1m
    input_series:
      - {series: 'l5_limits_met_total{instance="s",limit="connections"}', values: 0+5x30}
      - {series: 'l5_limits_met_total{instance="s",limit="client_idle"}', values: 0+5x30}
      - {series: 'l5_limits_met_total{instance="s",limit="retry_budget"}', values: 7x30}
    alert_rule_test:
      - alertname: Lbl5LimitMet
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, limit: connections}
            exp_annotations:
              summary: "Traffic at s keeps meeting `connections`."
              description: "Raise it in the config, or find what has grown."

  - interval: 1m
    input_series:
      - {series: 'l5_config_last_reload_successful{instance="s"}', values: 0x30}
      - {series: 'l5_config_last_reload_successful{instance="ok"}', values: 0x5 1x24}
    alert_rule_test:
      - alertname: Lbl5ReloadRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s}
            exp_annotations:
              summary: "s refused its new config, and runs the old one."
              description: "`l5 status` says why."

  - interval: 1m
    input_series:
      - {series: 'l5_access_log_dropped_total{instance="s"}', values: 0+5x30}
      - {series: 'l5_access_log_dropped_total{instance="ok"}', values: 9x30}
    alert_rule_test:
      - alertname: Lbl5AccessLogDropping
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s}
            exp_annotations:
              summary: "The access log of s is losing lines."
              description: "Its disk is full, or its reader is slow."

  - interval: 1m
    input_series:
      - {series: 'l5_certificate_expiring{instance="s",certificate="a.pem"}', values: 1x90}
      - {series: 'l5_certificate_expiring{instance="s",certificate="b.test"}', values: 1x5 0x85}
    alert_rule_test:
      - alertname: Lbl5CertificateExpiring
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, certificate: a.pem}
            exp_annotations:
              summary: "The certificate a.pem at s is near its end, or missing."
              description: "Renew it and reload. If ACME renews it, `l5 status` says why that fails."

  - interval: 1m
    input_series:
      - {series: 'l5_origin_up{instance="s",pool="p",origin="http://a"}', values: 0x30}
      - {series: 'l5_origin_up{instance="s",pool="p",origin="http://b"}', values: 1x30}
    alert_rule_test:
      - alertname: Lbl5OriginDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, instance: s, pool: p, origin: "http://a"}
            exp_annotations:
              summary: "Origin http://a of pool p is out, as s sees it."
              description: "`l5 status` says why."
