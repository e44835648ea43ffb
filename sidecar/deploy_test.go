package sidecar

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/tmd-project/tmd/internal/tm/natsbus"
	"github.com/tmd-project/tmd/xa"
)

func deployed(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("../deploy", name))
	require.NoError(t, err)
	return string(data)
}

// loadDeployed takes a configuration as far as a start does before it opens anything.
func loadDeployed(t *testing.T, text string) *Config {
	t.Helper()
	cfg := load(t, text, nil)
	_, err := cfg.chooseAdapters([]xa.Adapter{{Type: "pagestore"}, {Type: "postgres"}})
	require.NoError(t, err)
	_, err = cfg.tcpAddress()
	require.NoError(t, err)
	if bus, err := cfg.busConfig(nil); err != nil || bus.URL == "" {
		require.NoError(t, errors.Join(err, natsbus.Check(t.Context(), bus)))
	}
	return cfg
}

// setVariables sets those that a text assigns after a marker.
func setVariables(t *testing.T, text, marker string) {
	for _, match := range regexp.MustCompile(marker+`([A-Z_]+)=(\S+)`).FindAllStringSubmatch(text, -1) {
		t.Setenv(match[1], match[2])
	}
}

func TestComposeFile(t *testing.T) {
	var file struct {
		Services map[string]struct {
			Command, Volumes []string
			Environment      map[string]string
		}
	}
	require.NoError(t, yaml.Unmarshal([]byte(deployed(t, "compose.yaml")), &file))
	setVariables(t, deployed(t, "Dockerfile"), " ")
	nodes := map[string]*Config{}
	for name, service := range file.Services {
		for variable := range service.Environment {
			t.Setenv(variable, variable)
		}
		config := strings.Split(service.Volumes[1], ":")
		require.Equal(t, []string{"serve", "--config", config[1]}, service.Command)
		nodes[name] = loadDeployed(t, deployed(t, config[0]))
		require.Equal(t, name+":"+nodes[name].dataDir, service.Volumes[0])
	}
	require.Equal(t, strings.Replace(nodes["a"].natsListen, "0.0.0.0", "nats://a", 1), nodes["b"].natsURL)
	require.Equal(t, nodes["a"].natsLogin, nodes["b"].natsLogin)
}

func TestSystemdUnit(t *testing.T) {
	t.Setenv("API_TOKEN", "t")
	cfg := loadDeployed(t, deployed(t, "tmd.toml"))
	// The unit may write nowhere else.
	require.Contains(t, deployed(t, "tmd.service"), "\nStateDirectory="+strings.TrimPrefix(cfg.dataDir, "/var/lib/")+"\n")
}

func TestKubernetesManifest(t *testing.T) {
	type mount struct {
		Name string
		Path string `yaml:"mountPath"`
	}
	var all struct {
		Data map[string]string
		Spec struct {
			Template struct {
				Spec struct {
					Sidecars []struct {
						Args   []string
						Mounts []mount `yaml:"volumeMounts"`
					} `yaml:"initContainers"`
				}
			}
			Claims []struct{ Metadata struct{ Name string } } `yaml:"volumeClaimTemplates"`
		}
	}
	manifest := deployed(t, "kubernetes.yaml")
	for decoder := yaml.NewDecoder(strings.NewReader(manifest)); ; {
		err := decoder.Decode(&all) // each object fills its own part
		if errors.Is(err, io.EOF) {
			break
		}
		require.NoError(t, err)
	}
	setVariables(t, deployed(t, "Dockerfile"), " ")
	setVariables(t, manifest, "--from-literal=")
	sidecar := all.Spec.Template.Spec.Sidecars[0]
	dir, name := filepath.Split(sidecar.Args[2])
	cfg := loadDeployed(t, all.Data[name])
	require.Contains(t, cfg.resources, "orders")
	require.Equal(t, []mount{{all.Spec.Claims[0].Metadata.Name, cfg.dataDir}, {"tmd-config", filepath.Clean(dir)}}, sidecar.Mounts)
}
