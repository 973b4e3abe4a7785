apiVersion: 1

providers:
  - name: gridtwin
    type: file
    options:
      path: /etc/grafana/dashboards
