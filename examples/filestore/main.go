// Command filestore is a tmd daemon with an adapter of its own: a key-value
// store in one file. docs/adapters.md explains it.
package main

import (
	"context"
	"flag"
	"log"

	"github.com/tmd-project/tmd/adapters/pagestore"
	"github.com/tmd-project/tmd/sidecar"
	"github.com/tmd-project/tmd/xa"
)

func main() {
	path := flag.String("config", "", "configuration file")
	flag.Parse()
	cfg, err := sidecar.LoadConfig(*path, nil)
	if err != nil {
		log.Fatal(err)
	}
	if err := sidecar.Serve(context.Background(), cfg, xa.Adapter{Type: "file", Open: open}, pagestore.Adapter()); err != nil {
		log.Fatal(err)
	}
}
