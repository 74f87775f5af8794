# Unit tests for promtool.
rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 30s

tests:
  - name: a dead utility, and one cut off from the broker
    interval: 1m
    input_series:
      - {series: 'up{job="utility",instance="dead"}', values: 1 0x5}
      - {series: 'up{job="members"}', values: 0x6}
      - {series: 'gridparley_utility_connected{instance="cut"}', values: 1 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: UtilityDown}
      - eval_time: 3m
        alertname: UtilityDown
        exp_alerts:
          - exp_labels: {severity: critical, job: utility, instance: dead}
            exp_annotations: &down
              summary: The utility does not answer, or has no link to the broker.
          - {exp_labels: {severity: critical, instance: cut}, exp_annotations: *down}

  - name: a negotiation fails, and the next converges
    interval: 1m
    input_series:
      - {series: gridparley_utility_plan_sound, values: 1 0 0 1}
    alert_rule_test:
      - {eval_time: 30s, alertname: NoConvergence}
      - eval_time: 2m
        alertname: NoConvergence
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The last negotiation did not converge.}
      - {eval_time: 3m, alertname: NoConvergence}

  - name: a tenth of the enrolled homes may be away, but no more
    interval: 1m
    input_series:
      - {series: gridparley_utility_homes_enrolled, values: 20x10}
      - {series: gridparley_utility_homes_online, values: 18x4 17x5}
    alert_rule_test:
      - {eval_time: 4m, alertname: HomesMissing}
      - eval_time: 8m
        alertname: HomesMissing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over a tenth of the homes are missing, with 17 online."}

  - name: with open enrolment, homes that left are missed for an hour
    interval: 1m
    input_series:
      - {series: gridparley_utility_homes_enrolled, values: 0x80}
      - {series: gridparley_utility_homes_online, values: 0 6 6 6 3x76}
    alert_rule_test:
      - {eval_time: 3m, alertname: HomesMissing}
      - eval_time: 7m
        alertname: HomesMissing
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Over a tenth of the homes are missing, with 3 online."}
      - {eval_time: 70m, alertname: HomesMissing}

  - name: a limit is exceeded by the plan and by the meters
    interval: 1m
    input_series:
      - {series: gridparley_utility_committed_overload_kw, values: 0 2.5}
      - {series: gridparley_utility_metered_overload_kw, values: 0 4}
    alert_rule_test:
      - {eval_time: 30s, alertname: LimitExceeded}
      - eval_time: 1m
        alertname: LimitExceeded
        exp_alerts:
          - exp_labels: {severity: critical, by: plan}
            exp_annotations: {summary: The committed plan lies 2.5 kW outside a limit.}
          - exp_labels: {severity: critical, by: meters}
            exp_annotations: {summary: The metered load lay 4.0 kW outside the feeder's limit.}

  - name: troubles that count only once they last
    interval: 1m
    input_series:
      - {series: gridparley_utility_plan_left_seconds, values: 0x200}
      - {series: gridparley_utility_missing_prices, values: 96x200}
      - {series: gridparley_utility_deviation_ratio, values: 0.6x200}
    alert_rule_test:
      - {eval_time: 9m, alertname: NoPlan}
      - {eval_time: 59m, alertname: PricesLate}
      - {eval_time: 179m, alertname: PlanNotFollowed}
      - eval_time: 10m
        alertname: NoPlan
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No plan is in force. `gridparley status` says what holds the negotiation up.
      - eval_time: 1h
        alertname: PricesLate
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The prices of 96 slots have not come.}
      - eval_time: 3h
        alertname: PlanNotFollowed
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Over 24 hours the meters were 60% off the plan.}

  - name: live power over the limit for longer than shedding needs, and a silent feeder meter
    interval: 1m
    input_series:
      - {series: gridparley_utility_overload_seconds, values: 0+60x7 0}
      - {series: gridparley_utility_feeder_meter_ok, values: 1 0x7}
    alert_rule_test:
      - {eval_time: 5m, alertname: LimitExceeded}
      - {eval_time: 5m, alertname: FeederMeterSilent}
      - eval_time: 6m
        alertname: LimitExceeded
        exp_alerts:
          - exp_labels: {severity: critical, by: live}
            exp_annotations: {summary: The feeder has been outside its limit for 6m 0s.}
      - eval_time: 6m
        alertname: FeederMeterSilent
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The feeder's meter is silent, so only the homes' own reports are used.
      - {eval_time: 8m, alertname: LimitExceeded}

  - name: readings are expected of field homes, and not of simulated ones
    interval: 1m
    input_series:
      - {series: 'gridparley_utility_homes_metered{instance="field"}', values: 0x100}
      - {series: 'gridparley_utility_homes_reporting{instance="field"}', values: 3x100}
      - {series: 'gridparley_utility_homes_metered{instance="simulated"}', values: 0x100}
      - {series: 'gridparley_utility_homes_reporting{instance="simulated"}', values: 0x100}
    alert_rule_test:
      - {eval_time: 89m, alertname: NoReadings}
      - eval_time: 91m
        alertname: NoReadings
        exp_alerts:
          - exp_labels: {severity: warning, instance: field}
            exp_annotations: {summary: "Homes report their health, but no meter reading is arriving."}

  - name: a lasting fault in a home, a certificate near its end, and a car left short
    interval: 1m
    input_series:
      - {series: 'gridparley_utility_homes_with_fault{fault="meter"}', values: 2x20}
      - {series: 'gridparley_utility_homes_with_fault{fault="clock"}', values: 1x5 0x15}
      - {series: 'gridparley_utility_homes_with_fault{fault="certificate"}', values: 1x20}
      - {series: gridparley_utility_certificate_left_seconds, values: 2592300-60x20}
      - {series: gridparley_utility_homes_short, values: 1x20}
    alert_rule_test:
      - {eval_time: 4m, alertname: CertificateExpires}
      - {eval_time: 14m, alertname: HomeFault}
      - {eval_time: 14m, alertname: HomesLeftShort}
      - eval_time: 16m
        alertname: HomeFault
        exp_alerts:
          - exp_labels: {severity: warning, fault: meter}
            exp_annotations:
              summary: 2 home(s) have the fault "meter". `gridparley status` names them.
      - eval_time: 6m
        alertname: CertificateExpires
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A certificate has under 30 days left. `gridparley status --homes` lists the homes'.
      - eval_time: 16m
        alertname: HomesLeftShort
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: In 1 home(s) a device will not get, or has not got, its energy in time.

  - name: a VTN that stays out of reach
    interval: 1m
    input_series:
      - {series: gridparley_utility_vtn_failing, values: 0 1x12}
    alert_rule_test:
      - {eval_time: 10m, alertname: VtnFailing}
      - eval_time: 12m
        alertname: VtnFailing
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The OpenADR server cannot be read, so a new limit would be missed.
