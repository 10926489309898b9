# Alerting rules for Prometheus. Scrape every broker's /metrics in a job named "ambuswarm".
# Those on `ambuswarm_alerts` are the dispatcher's alerts. A broker has waited, so they have no `for`.
groups:
  - name: ambuswarm
    rules:
      - alert: AmbuswarmUrgentCallOverdue
        expr: max by (job) (ambuswarm_alerts{kind="overdue"}) > 0
        labels: {severity: critical}
        annotations: {summary: "A priority 1 call is past its target, and no unit has come."}
      - alert: AmbuswarmUrgentCallUnaccepted
        expr: max by (job) (ambuswarm_alerts{kind="unaccepted"}) > 0
        labels: {severity: critical}
        annotations: {summary: "A crew has not accepted a priority 1 call."}
      - alert: AmbuswarmLongWait
        expr: max by (job) (ambuswarm_alerts{kind="long_wait"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A call has waited for 10 minutes past its target."}
      - alert: AmbuswarmCallMoved
        expr: max by (job) (ambuswarm_alerts{kind="call_moved"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A call was sent again with another place."}
      - alert: AmbuswarmOrderUnanswered
        expr: max by (job) (ambuswarm_alerts{kind="unanswered"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A crew did not answer, and its unit has left service."}
      - alert: AmbuswarmAllHospitalsDiverted
        expr: max by (job) (ambuswarm_alerts{kind="all_diverted"}) > 0
        labels: {severity: warning}
        annotations: {summary: "Every hospital is on diversion."}
      - alert: AmbuswarmPositionUnknown
        expr: max by (job) (ambuswarm_alerts{kind="position_unknown"}) > 0
        labels: {severity: warning}
        annotations: {summary: "The position of a unit on duty is not known."}
      - alert: AmbuswarmNoFreeUnit
        expr: max by (job) (ambuswarm_alerts{kind="no_free_unit"}) > 0
        labels: {severity: warning}
        annotations: {summary: "No unit that transports is free."}
      - alert: AmbuswarmUnitLost
        expr: max by (job) (ambuswarm_alerts{kind="unit_lost"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A broker has no link to a unit on duty."}
      - alert: AmbuswarmUnitIsolated
        expr: max by (job) (ambuswarm_alerts{kind="unit_isolated"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A unit can reach no other unit."}
      - alert: AmbuswarmBrokerLost
        expr: max by (job) (ambuswarm_alerts{kind="broker_lost"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A broker cannot reach another."}
      - alert: AmbuswarmOverrideRefused
        expr: max by (job) (ambuswarm_alerts{kind="override_refused"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A dispatcher's choice of unit cannot be honoured."}
      - alert: AmbuswarmOverridePending
        expr: max by (job) (ambuswarm_alerts{kind="override_pending"}) > 0
        labels: {severity: warning}
        annotations: {summary: "A unit has not heard what a dispatcher wants of it."}
      - alert: AmbuswarmAlertUnacknowledged
        expr: max by (job, kind) (ambuswarm_alerts_unacknowledged) > 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "Nobody has acknowledged an alert of the kind {{ $labels.kind }}."}
      - alert: AmbuswarmProcessAlarm
        expr: max by (job, process, alarm) (ambuswarm_alarm) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.process }} has the alarm {{ $labels.alarm }}."}
      - alert: AmbuswarmNoBroker
        expr: absent(up{job="ambuswarm"} == 1)
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "No broker answers, so no call can be taken."}
