# Prometheus alert rules for `calad-runtime watch --metrics`. Scrape it under the job name "calad".
groups:
  - name: calad
    rules:
      - alert: CaladAnomaly
        # The counter also catches an anomaly that was over between two scrapes.
        expr: (calad_alarm == 1 or increase(calad_anomalies_total[5m]) > 0) unless calad_silenced == 1
        labels: {severity: critical}
        annotations: {summary: "Unusual behaviour on {{ or $labels.machine $labels.instance }}"}
      - alert: CaladCondition
        expr: calad_conditions > 0 unless calad_silenced == 1
        labels: {severity: warning}
        annotations: {summary: "A lasting deviation on {{ or $labels.machine $labels.instance }}"}
      - alert: CaladBlind
        expr: calad_blind == 1 unless calad_silenced == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "No score for {{ or $labels.machine $labels.instance }}"}
      - alert: CaladUndelivered
        expr: calad_undelivered > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Events wait for a target on {{ $labels.instance }}"}
      - alert: CaladDropping
        expr: increase(calad_dropped_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Messages are lost on {{ $labels.instance }}"}
      - alert: CaladDown
        expr: up{job="calad"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "watch does not answer on {{ $labels.instance }}"}
