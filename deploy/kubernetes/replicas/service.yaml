# Applications read from redis-replica:6379.
apiVersion: v1
kind: Service
metadata:
  name: redis-replica
  labels:
    app.kubernetes.io/name: redis-replica
spec:
  selector:
    app.kubernetes.io/name: redis-replica
  ports:
    - name: redis
      port: 6379
      targetPort: redis
