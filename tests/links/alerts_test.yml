# For `promtool test rules`. A case without exp_alerts must be quiet.
rule_files: [../../examples/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'calad_alarm{machine="pump", instance="edge"}', values: 0x9 1x2 0x50}
      - {series: 'calad_anomalies_total{machine="pump", instance="edge"}', values: 0x9 1x19 2x23 3x8}
      - {series: 'calad_silenced{machine="pump", instance="edge"}', values: 0x56 1x4}
      - {series: 'calad_conditions{machine="pump", instance="edge"}', values: 0x49 1x12}
      - {series: 'calad_blind{machine="pump", instance="edge"}', values: 1x19 0x42}
      - {series: 'calad_undelivered{machine="pump", instance="edge"}', values: 0x19 2x9 0x32}
      - {series: 'calad_dropped_total{machine="pump", instance="edge"}', values: 0x39 5x22}
      - {series: 'up{job="calad", instance="edge"}', values: 1x55 0x6}
    alert_rule_test:
      - alertname: CaladAnomaly
        eval_time: 5m
      - alertname: CaladAnomaly
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, machine: pump, instance: edge}
            exp_annotations: {summary: Unusual behaviour on pump}
      - alertname: CaladAnomaly
        eval_time: 25m
      # It began and ended between two scrapes.
      - alertname: CaladAnomaly
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: critical, machine: pump, instance: edge}
            exp_annotations: {summary: Unusual behaviour on pump}
      # The event at 50m is a condition.
      - alertname: CaladAnomaly
        eval_time: 51m
      # That hides no short anomaly, but a silence does.
      - alertname: CaladAnomaly
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: critical, machine: pump, instance: edge}
            exp_annotations: {summary: Unusual behaviour on pump}
      - alertname: CaladAnomaly
        eval_time: 57m
      - alertname: CaladCondition
        eval_time: 51m
        exp_alerts:
          - exp_labels: {severity: warning, machine: pump, instance: edge}
            exp_annotations: {summary: A lasting deviation on pump}
      - alertname: CaladBlind
        eval_time: 10m
      - alertname: CaladBlind
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, machine: pump, instance: edge}
            exp_annotations: {summary: No score for pump}
      - alertname: CaladUndelivered
        eval_time: 22m
      - alertname: CaladUndelivered
        eval_time: 27m
        exp_alerts:
          - exp_labels: {severity: warning, machine: pump, instance: edge}
            exp_annotations: {summary: Events wait for a target on edge}
      - alertname: CaladDropping
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, machine: pump, instance: edge}
            exp_annotations: {summary: Messages are lost on edge}
      - alertname: CaladDown
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical, job: calad, instance: edge}
            exp_annotations: {summary: watch does not answer on edge}
