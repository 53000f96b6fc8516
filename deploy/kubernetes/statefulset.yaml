# Both pods follow the origin on their own and hold the same ids and offsets,
# so a replica that moves from one to the other resumes with a partial sync.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: psyncd
  labels:
    app.kubernetes.io/name: psyncd
spec:
  serviceName: psyncd
  replicas: 2
  podManagementPolicy: Parallel
  # Gives replicas time to settle on one pod before an update takes the other.
  minReadySeconds: 15
  selector:
    matchLabels:
      app.kubernetes.io/name: psyncd
  template:
    metadata:
      labels:
        app.kubernetes.io/name: psyncd
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: psyncd
      containers:
        - name: psyncd
          image: psyncd
          args: [serve]
          envFrom:
            - configMapRef:
                name: psyncd
          env:
            - name: PSYNCD_UPSTREAM_PASSWORD_FILE
              value: /etc/psyncd/upstream-password
            # The volume's own root belongs to root, and may hold a lost+found.
            - name: PSYNCD_DIR
              value: /var/lib/psyncd/store
          ports:
            - name: redis
              containerPort: 6380
            - name: http
              containerPort: 9380
          startupProbe:
            httpGet:
              path: /healthz
              port: http
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
          # Ready means that there is a history to serve. It stays so while the origin is down.
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 100m
              memory: 128Mi
            # The limit also counts the page cache, from which replicas are fed.
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: store
              mountPath: /var/lib/psyncd
            - name: secrets
              mountPath: /etc/psyncd
              readOnly: true
            # For the redis-server of --snapshot-from local.
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: secrets
          secret:
            secretName: psyncd
        - name: tmp
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
