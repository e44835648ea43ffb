// Shop is three services, each with a sidecar and a store of its own, and one
// transaction for each order. README.md says how to run it.
package main

import (
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"os"
	"time"

	_ "github.com/lib/pq"

	"github.com/tmd-project/tmd/sidecar/client"
)

func main() {
	if err := run(); err != nil {
		log.Fatal("shop: ", err)
	}
}

func run() error {
	listen := flag.String("listen", "127.0.0.1:8080", "this service's address")
	sidecar := flag.String("tmd", "", "its sidecar's address (default $TMD_ADDR)")
	inventoryURL := flag.String("inventory", "http://127.0.0.1:8081", "for orders: the inventory service")
	billingURL := flag.String("billing", "http://127.0.0.1:8082", "for orders: the billing service")
	flag.Parse()
	tmd, err := client.New(client.Config{Addr: *sidecar})
	if err != nil {
		return err
	}

	var handler http.Handler
	switch flag.Arg(0) {
	case "orders":
		db, err := sql.Open("postgres", os.Getenv("ORDERS_URL"))
		if err == nil {
			_, err = db.Exec(ordersTable)
		}
		if err != nil {
			return fmt.Errorf("the database at ORDERS_URL: %w", err)
		}
		handler = orders(tmd, db, *inventoryURL, *billingURL)
	case "inventory":
		handler = inventory(tmd)
	case "billing":
		handler = billing(tmd)
	default:
		return errors.New("usage: shop [flags] orders|inventory|billing")
	}
	return (&http.Server{Addr: *listen, Handler: handler, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe()
}
