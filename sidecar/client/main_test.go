package client_test

import (
	"context"
	"log"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/sidecar"
	"github.com/tmd-project/tmd/sidecar/client"
)

const (
	patience = time.Minute
	token    = "the-token-of-the-tests"
)

// socket leads to a daemon with one page store, as do the variables that New reads.
var socket string

// Attached branches need servers, and are tested in package integration.
func TestMain(m *testing.M) {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	for _, s := range api.Settings {
		check(os.Unsetenv(s.Variable()))
	}
	dir, err := os.MkdirTemp("", "tmd-test-client-")
	check(err)
	socket = filepath.Join(dir, "socket")
	check(os.Setenv("TMD_ADDR", "unix://"+socket))
	check(os.Setenv("TMD_TOKEN", token))
	config, err := sidecar.LoadConfig("", map[string]string{"node": "a", "data_dir": filepath.Join(dir, "data"), "listen": "unix://" + socket, "log_level": "error"})
	check(err)
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		check(sidecar.Serve(ctx, config, pagestore.Adapter()))
	}()
	tmd, err := client.New(client.Config{})
	check(err)
	_, err = tmd.Do(ctx, nil, client.WithAttempts(int(patience/time.Second)))
	check(err)

	m.Run()
	stop()
	<-stopped
	check(os.RemoveAll(dir))
}
