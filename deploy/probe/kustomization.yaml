# The probe as a ConfigMap, for any workload of replicas to mount.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

configMapGenerator:
  - name: psyncd-probe
    files:
      - probe.sh
