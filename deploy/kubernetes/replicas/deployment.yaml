apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis-replica
  labels:
    app.kubernetes.io/name: redis-replica
spec:
  replicas: 3
  selector:
    matchLabels:
      app.kubernetes.io/name: redis-replica
  template:
    metadata:
      labels:
        app.kubernetes.io/name: redis-replica
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: redis
          image: redis:7.4
          command:
            - sh
            - -c
            - >-
              exec redis-server --replicaof psyncd 6380 --dir /data
              --masterauth "${REDISCLI_AUTH:?set the password in kustomization.yaml}" --requirepass "$REDISCLI_AUTH"
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef:
                  name: redis-replica
                  key: password
          ports:
            - name: redis
              containerPort: 6379
          # Ready means within 5 seconds of the origin, so no pod is ready while the origin is down.
          # Never use this for liveness: a restart does not make a replica current.
          readinessProbe:
            exec:
              command: [sh, /probe/probe.sh, "5"]
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            # Raise this above the size of the dataset.
            requests:
              cpu: 100m
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: probe
              mountPath: /probe
              readOnly: true
            - name: data
              mountPath: /data
      volumes:
        - name: probe
          configMap:
            name: psyncd-probe
        - name: data
          emptyDir: {}
