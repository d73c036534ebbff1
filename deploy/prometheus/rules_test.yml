# promtool test rules rules_test.yml
# Each alert is checked while it must be quiet, and once it must fire.
rule_files: [alerts.yml, fleet.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - {series: 'backupd_stale_timestamp_seconds{instance="web1",config="c"}', values: 600x20}
    alert_rule_test:
      - {alertname: BackupdStale, eval_time: 10m}
      - alertname: BackupdStale
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web1, config: c}
            exp_annotations: {summary: "web1: the newest backup of c is overdue"}

  - interval: 1m
    input_series:
      - {series: 'backupd_guard_stopped{instance="web1",config="c"}', values: 0 1}
    alert_rule_test:
      - {alertname: BackupdGuardStopped, eval_time: 0m}
      - alertname: BackupdGuardStopped
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web1, config: c}
            exp_annotations: {summary: "web1: the sources of c look attacked"}

  - interval: 1m
    input_series:
      - {series: 'backupd_backup_damaged_entries{instance="web1",config="c",device="usb"}', values: 0 3}
    alert_rule_test:
      - {alertname: BackupdDamaged, eval_time: 0m}
      - alertname: BackupdDamaged
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web1, config: c, device: usb}
            exp_annotations: {summary: "web1: the backup on usb is damaged"}

  - interval: 1m
    input_series:
      - {series: 'backupd_consecutive_failures{instance="web1",config="c"}', values: 0 1x40}
    alert_rule_test:
      - {alertname: BackupdFailing, eval_time: 30m}
      - alertname: BackupdFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web1, config: c}
            exp_annotations: {summary: "web1: backups of c are failing"}

  - interval: 1m
    input_series:
      - {series: 'backupd_problems{instance="web1",config="c",kind="no_backup"}', values: 1x400}
      - {series: 'backupd_problems{instance="web1",config="c",kind="stale"}', values: 1x400}
    alert_rule_test:
      - {alertname: BackupdNeedsAttention, eval_time: 5h}
      - alertname: BackupdNeedsAttention
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, instance: web1, config: c, kind: no_backup}
            exp_annotations: {summary: "web1: c has a problem of kind no_backup"}

  - interval: 1m
    input_series:
      - {series: 'backupd_device_free_bytes{instance="web1",config="c",device="usb"}', values: 100 99}
      - {series: 'backupd_backup_size_bytes{instance="web1",config="c",device="usb"}', values: 1000 1000}
    alert_rule_test:
      - {alertname: BackupdLowSpace, eval_time: 0m}
      - alertname: BackupdLowSpace
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: warning, instance: web1, config: c, device: usb}
            exp_annotations: {summary: "web1: usb has room for under a tenth of its backup"}

  - interval: 1m
    input_series:
      - {series: 'backupd_device_wanted{instance="web1",config="c",device="usb"}', values: 0 1}
    alert_rule_test:
      - {alertname: BackupdAttachDevice, eval_time: 0m}
      - alertname: BackupdAttachDevice
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: info, instance: web1, config: c, device: usb}
            exp_annotations: {summary: "web1: attach usb"}

  - interval: 1m
    input_series:
      - {series: 'backupd_health{instance="web1",config="c"}', values: "0x9 stale"}
    alert_rule_test:
      - {alertname: BackupdGone, eval_time: 24m}
      - alertname: BackupdGone
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, instance: web1, config: c}
            exp_annotations: {summary: "web1: c has stopped reporting"}

  # web2 was well when it last reported, and has become overdue since.
  - interval: 1m
    input_series:
      - {series: 'backupd_health{instance="web1"}', values: "0x10"}
      - {series: 'backupd_health{instance="web2"}', values: "0x10"}
      - {series: 'backupd_stale_timestamp_seconds{instance="web1"}', values: 9000x10}
      - {series: 'backupd_stale_timestamp_seconds{instance="web2"}', values: 300x10}
      - {series: 'backupd_backup_timestamp_seconds{instance="web1",device="a"}', values: 60x10}
      - {series: 'backupd_backup_timestamp_seconds{instance="web1",device="b"}', values: 500x10}
    promql_expr_test:
      - expr: sum(fleet:backupd_jobs:count)
        eval_time: 10m
        exp_samples: [{value: 2}]
      - expr: sum(fleet:backupd_unhealthy_jobs:count)
        eval_time: 10m
        exp_samples: [{value: 1}]
      - expr: sum(config:backupd_newest_backup_age:seconds)
        eval_time: 10m
        exp_samples: [{value: 100}]
      - expr: sum(config:backupd_oldest_backup_age:seconds)
        eval_time: 10m
        exp_samples: [{value: 540}]
