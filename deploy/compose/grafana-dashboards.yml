apiVersion: 1
providers:
  - name: psyncd
    type: file
    options:
      path: /etc/grafana/dashboards
