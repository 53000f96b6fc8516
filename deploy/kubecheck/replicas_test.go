package kubecheck

import (
	"maps"
	"os"
	"path"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
)

func TestReplicasAreGatedByTheProbe(t *testing.T) {
	var (
		deployment apps.Deployment
		service    core.Service
		scripts    core.ConfigMap
		secret     core.Secret
	)
	decode(t, "../kubernetes/replicas", map[string]any{
		"apps/v1 Deployment": &deployment, "v1 Service": &service, "v1 ConfigMap": &scripts, "v1 Secret": &secret,
	})
	pod := deployment.Spec.Template
	container := pod.Spec.Containers[0]

	if !maps.Equal(deployment.Spec.Selector.MatchLabels, pod.Labels) || !maps.Equal(service.Spec.Selector, pod.Labels) ||
		service.Spec.Ports[0].TargetPort.StrVal != container.Ports[0].Name {
		t.Error("the Deployment or the Service misses the pods")
	}
	shipped, err := os.ReadFile("../probe/probe.sh")
	if err != nil {
		t.Fatal(err)
	}
	dir, file := path.Split(container.ReadinessProbe.Exec.Command[1])
	mount, volume := container.VolumeMounts[0], pod.Spec.Volumes[0]
	if mount.MountPath+"/" != dir || mount.Name != volume.Name || volume.ConfigMap.Name != scripts.Name || scripts.Data[file] != string(shipped) {
		t.Error("the readiness probe does not run the shipped script")
	}
	ref := container.Env[0].ValueFrom.SecretKeyRef
	if password, found := secret.Data[ref.Key]; ref.Name != secret.Name || !found || len(password) > 0 {
		t.Error("the pods must take their password from the Secret, which ships it empty")
	}
}
