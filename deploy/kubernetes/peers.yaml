# An address for each pod, by which the other reaches it as its peer.
apiVersion: v1
kind: Service
metadata:
  name: psyncd-0
spec:
  selector:
    statefulset.kubernetes.io/pod-name: psyncd-0
  publishNotReadyAddresses: true
  ports:
    - name: redis
      port: 6380
      targetPort: redis
---
apiVersion: v1
kind: Service
metadata:
  name: psyncd-1
spec:
  selector:
    statefulset.kubernetes.io/pod-name: psyncd-1
  publishNotReadyAddresses: true
  ports:
    - name: redis
      port: 6380
      targetPort: redis
