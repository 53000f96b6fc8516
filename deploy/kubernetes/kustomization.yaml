# Set the image, the upstream and its password here, or in an overlay.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - statefulset.yaml
  - service.yaml
  - peers.yaml
  - disruptionbudget.yaml
  - servicemonitor.yaml # needs the Prometheus Operator; leave it out otherwise

images:
  - name: psyncd
    newName: registry.example.com/psyncd
    newTag: latest

# A change to either of these rolls the pods, one at a time.
configMapGenerator:
  - name: psyncd
    literals:
      - PSYNCD_UPSTREAM=redis:6379
      # Each pod finds itself in this list, and leaves that out.
      - PSYNCD_PEER=psyncd-0:6380,psyncd-1:6380
      - PSYNCD_SNAPSHOT_FROM=replicas,origin
      # Keep this below the size of the volume.
      - PSYNCD_MAX_DISK=18Gi

secretGenerator:
  - name: psyncd
    literals:
      # The origin's password, which replicas must give too. psyncd refuses to start while it is empty.
      - upstream-password=
