# Replicas use: replicaof psyncd 6380
apiVersion: v1
kind: Service
metadata:
  name: psyncd
  labels:
    app.kubernetes.io/name: psyncd
spec:
  selector:
    app.kubernetes.io/name: psyncd
  # Keeps a status page on one pod, and sends a returning replica to the backlog that it left.
  sessionAffinity: ClientIP
  ports:
    - name: redis
      port: 6380
      targetPort: redis
    - name: http
      port: 9380
      targetPort: http
