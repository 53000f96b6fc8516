# The job takes the Service's name, psyncd, which the PsyncdDown alert expects.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: psyncd
  labels:
    app.kubernetes.io/name: psyncd
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: psyncd
  endpoints:
    - port: http
      interval: 15s
