apiVersion: 1
providers:
  - name: gridparley
    type: file
    options:
      path: /etc/grafana/dashboards
