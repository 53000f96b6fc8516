apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: psyncd
  labels:
    app.kubernetes.io/name: psyncd
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: psyncd
