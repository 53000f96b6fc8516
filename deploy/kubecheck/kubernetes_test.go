// Package kubecheck validates ../kubernetes without a cluster. It is a module of
// its own to keep Kubernetes out of psyncd's dependencies.
package kubecheck

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	policy "k8s.io/api/policy/v1"
	"k8s.io/apimachinery/pkg/api/resource"
	"sigs.k8s.io/json"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

type manifests struct {
	set     apps.StatefulSet
	service core.Service
	peers   [2]core.Service
	budget  policy.PodDisruptionBudget
	config  core.ConfigMap
	secret  core.Secret
	monitor monitoring.ServiceMonitor
}

func build(t *testing.T) *manifests {
	t.Helper()
	var m manifests
	decode(t, "../kubernetes", map[string]any{
		"apps/v1 StatefulSet": &m.set, "v1 Service": &m.service, "policy/v1 PodDisruptionBudget": &m.budget,
		"v1 ConfigMap": &m.config, "v1 Secret": &m.secret, "monitoring.coreos.com/v1 ServiceMonitor": &m.monitor,
		"v1 Service psyncd-0": &m.peers[0], "v1 Service psyncd-1": &m.peers[1],
	})
	return &m
}

// decode runs kustomize and decodes its output, by kind, as strictly as an API server does.
func decode(t *testing.T, dir string, wanted map[string]any) {
	t.Helper()
	built, err := krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)
	if err != nil {
		t.Fatal(err)
	}
	for _, object := range built.Resources() {
		kind := object.GetApiVersion() + " " + object.GetKind()
		if named := kind + " " + object.GetName(); wanted[named] != nil {
			kind = named
		}
		text, err := object.MarshalJSON()
		if err != nil || wanted[kind] == nil {
			t.Fatalf("%s: unexpected, or error %v", kind, err)
		}
		if unknown, err := json.UnmarshalStrict(text, wanted[kind]); err != nil || len(unknown) > 0 {
			t.Errorf("%s: %v, error %v", kind, unknown, err)
		}
		delete(wanted, kind)
	}
	if len(wanted) > 0 {
		t.Fatalf("missing: %v", slices.Collect(maps.Keys(wanted)))
	}
}

func TestManifestsFitTogether(t *testing.T) {
	m := build(t)
	pod := m.set.Spec.Template
	container := pod.Spec.Containers[0]

	for name, selector := range map[string]map[string]string{
		"StatefulSet": m.set.Spec.Selector.MatchLabels, "Service": m.service.Spec.Selector, "budget": m.budget.Spec.Selector.MatchLabels,
	} {
		if !maps.Equal(selector, pod.Labels) {
			t.Errorf("the %s selects %v, but the pods are %v", name, selector, pod.Labels)
		}
	}
	if !maps.Equal(m.monitor.Spec.Selector.MatchLabels, m.service.Labels) || m.set.Spec.ServiceName != m.service.Name {
		t.Error("the ServiceMonitor or the StatefulSet misses the Service")
	}
	if container.EnvFrom[0].ConfigMapRef.Name != m.config.Name || pod.Spec.Volumes[0].Secret.SecretName != m.secret.Name {
		t.Error("the pods miss the generated ConfigMap or Secret")
	}

	var peers []string
	for i, s := range m.peers {
		if s.Spec.Selector[apps.StatefulSetPodNameLabel] != fmt.Sprint(m.set.Name, "-", i) {
			t.Errorf("the Service %s misses its pod", s.Name)
		}
		peers = append(peers, fmt.Sprint(s.Name, ":", s.Spec.Ports[0].Port))
	}
	if got := m.config.Data["PSYNCD_PEER"]; got != strings.Join(peers, ",") || int(*m.set.Spec.Replicas) != len(peers) {
		t.Errorf("the peers are %s, but the pods are at %v", got, peers)
	}

	// The password also guards psyncd's listener, so a sample one would let in anybody who read it here.
	if password, found := m.secret.Data["upstream-password"]; !found || len(password) > 0 {
		t.Error("the Secret must have an upstream-password, and ship it empty")
	}

	used := []string{
		container.StartupProbe.HTTPGet.Port.StrVal, container.LivenessProbe.HTTPGet.Port.StrVal, container.ReadinessProbe.HTTPGet.Port.StrVal,
	}
	for _, port := range m.service.Spec.Ports {
		used = append(used, port.TargetPort.StrVal)
	}
	for _, name := range used {
		if !slices.ContainsFunc(container.Ports, func(p core.ContainerPort) bool { return p.Name == name }) {
			t.Errorf("the container has no port %q", name)
		}
	}
	if !slices.ContainsFunc(m.service.Spec.Ports, func(p core.ServicePort) bool { return p.Name == m.monitor.Spec.Endpoints[0].Port }) {
		t.Error("the ServiceMonitor scrapes a port that the Service lacks")
	}

	budget, err := resource.ParseQuantity(m.config.Data["PSYNCD_MAX_DISK"])
	if volume := m.set.Spec.VolumeClaimTemplates[0].Spec.Resources.Requests.Storage(); err != nil || budget.Cmp(*volume) >= 0 {
		t.Errorf("the disk budget %s does not fit the volume of %s; error %v", &budget, volume, err)
	}
}
