# Stock replicas of the psyncd in the folder above. Only those that are current get reads.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - deployment.yaml
  - service.yaml
  - ../../probe

secretGenerator:
  - name: redis-replica
    literals:
      # The origin's password, which psyncd and these replicas ask for too. They refuse to start while it is empty.
      - password=
