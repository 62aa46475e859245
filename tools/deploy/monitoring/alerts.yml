groups:
  - name: lbl5
    rules:
      - alert: Lbl5SwitchDown
        expr: up{job="lbl5"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The switch {{ $labels.instance }} does not answer."
          description: "See `systemctl status lbl5` on that host."

      - alert: Lbl5NoCacheUp
        expr: sum by (instance) (l5_cache_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Every request at {{ $labels.instance }} goes to the origin."
          description: "`l5 status` says why each cache is out."

      - alert: Lbl5CacheDown
        expr: l5_cache_state{state="down"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Cache {{ $labels.cache }} is down, as {{ $labels.instance }} sees it."
          description: "`l5 status` says why. Drain a cache to silence this during work on it."

      - alert: Lbl5CacheEjected
        expr: increase(l5_cache_ejections_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Cache {{ $labels.cache }} keeps failing requests that succeed elsewhere."
          description: "See the cache's own log."

      - alert: Lbl5ReporterSilent
        expr: l5_cache_reporting == 0 and l5_cache_up == 1 and max_over_time(l5_cache_reporting[1d]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Cache {{ $labels.cache }} has stopped reporting, so its digest is not used."
          description: "Check that its agent runs, and that UDP passes both ways."

      - alert: Lbl5DigestInaccurate
        expr: >-
          sum by (instance, cache) (rate(l5_cache_digest_errors_total[10m]))
          / sum by (instance, cache) (rate(l5_cache_digest_checks_total[10m]) > 1) > 0.3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The digest of cache {{ $labels.cache }} is wrong about many requests."
          description: "Its agent may spell keys differently, or its objects expire at once."

      - alert: Lbl5ManyErrors
        expr: >-
          sum by (instance) (rate(l5_responses_total{class="5xx"}[5m]))
          / sum by (instance) (rate(l5_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of the responses at {{ $labels.instance }} are server errors."
          description: "l5_refusals_total and l5_upstream_failures_total say whose they are."

      - alert: Lbl5SlowHits
        expr: >-
          histogram_quantile(0.99, sum by (instance, le) (rate(l5_first_byte_seconds_bucket{source="hit"}[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Hits at {{ $labels.instance }} are slow."
          description: "l5_cache_first_byte_seconds says at which cache."

      - alert: Lbl5LimitMet
        expr: rate(l5_limits_met_total{limit=~"connections|digest_size|purge_memory|retry_budget"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Traffic at {{ $labels.instance }} keeps meeting `{{ $labels.limit }}`."
          description: "Raise it in the config, or find what has grown."

      - alert: Lbl5ReloadRefused
        expr: l5_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new config, and runs the old one."
          description: "`l5 status` says why."

      - alert: Lbl5AccessLogDropping
        expr: rate(l5_access_log_dropped_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The access log of {{ $labels.instance }} is losing lines."
          description: "Its disk is full, or its reader is slow."

      - alert: Lbl5CertificateExpiring
        expr: l5_certificate_expiring == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.certificate }} at {{ $labels.instance }} is near its end, or missing."
          description: "Renew it and reload. If ACME renews it, `l5 status` says why that fails."

      - alert: Lbl5OriginDown
        expr: l5_origin_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Origin {{ $labels.origin }} of pool {{ $labels.pool }} is out, as {{ $labels.instance }} sees it."
          description: "`l5 status` says why."
