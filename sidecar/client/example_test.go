package client_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/tmd-project/tmd/sidecar/client"
)

// These examples run against a plain "tmd serve", which has one page store, named "store".
func Example() {
	tmd, err := client.New(client.Config{})
	if err != nil {
		log.Fatal(err)
	}
	_, err = tmd.Run(context.Background(), func(ctx context.Context, tx *client.Tx) error {
		if _, err := tx.Exec(ctx, client.Put("store", "accounts", "alice", "100"), client.Put("store", "accounts", "bob", "0")); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, client.Add("store", "accounts", "alice", -30).Min(0), client.Add("store", "accounts", "bob", 30))
		return err
	})
	if err != nil {
		log.Fatal(err)
	}

	done, err := tmd.Do(context.Background(), []client.Op{client.Scan("store", "accounts", client.Range{})})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(done.Results[0].Items)
	// Output: [{alice 70} {bob 30}]
}

func ExampleClient_Start() {
	ctx := context.Background()
	tmd, err := client.New(client.Config{})
	if err != nil {
		log.Fatal(err)
	}
	greet := func() error {
		tx, err := tmd.Start(ctx, client.WithLabel("greeting"))
		if err != nil {
			return err
		}
		defer func() { _ = tx.Abort() }() // harmless after Commit
		if _, err := tx.Exec(ctx, client.Put("store", "greetings", "en", "hello")); err != nil {
			return err
		}
		_, err = tx.Commit(ctx)
		return err
	}
	fmt.Println(greet())
	// Output: <nil>
}

func ExampleWithIdempotencyKey() {
	tmd, err := client.New(client.Config{})
	if err != nil {
		log.Fatal(err)
	}
	payment := rand.Text() // it would come with the customer's request
	for range 2 {
		done, err := tmd.Do(context.Background(), []client.Op{client.Add("store", "takings", "today", 5)}, client.WithIdempotencyKey(payment))
		fmt.Println(done.Replayed, err)
	}
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleError() {
	tmd, err := client.New(client.Config{})
	if err != nil {
		log.Fatal(err)
	}
	_, err = tmd.Do(context.Background(), []client.Op{client.Add("store", "cards", "carol", -500).Min(0)})
	var e *client.Error
	switch {
	case err == nil:
		fmt.Println("charged")
	case errors.Is(err, client.ErrOutcomeUnknown):
		fmt.Println("perhaps charged")
	case errors.As(err, &e):
		fmt.Println("not charged:", e.Outcome, e.Code)
	}
	// Output: not charged: aborted expectation_failed
}

func ExampleClient_Middleware() {
	tmd, err := client.New(client.Config{}) // each service would have a sidecar of its own
	if err != nil {
		log.Fatal(err)
	}
	billing := httptest.NewServer(tmd.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tx := client.FromContext(r.Context())
		if tx == nil {
			http.Error(w, "no transaction", http.StatusBadRequest)
		} else if _, err := tx.Exec(r.Context(), client.Add("store", "cards", "dave", -10).Min(0)); err != nil {
			http.Error(w, "card declined", http.StatusPaymentRequired)
		}
	})))
	defer billing.Close()

	services := &http.Client{Transport: client.Transport(nil)}
	_, err = tmd.Run(context.Background(), func(ctx context.Context, tx *client.Tx) error {
		if _, err := tx.Exec(ctx, client.Put("store", "orders", "1", "tea for dave")); err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, billing.URL, nil)
		if err != nil {
			return err
		}
		resp, err := services.Do(req)
		if err != nil {
			return err
		}
		fmt.Println(resp.Status)
		return resp.Body.Close()
	})
	fmt.Println("aborted:", errors.Is(err, client.ErrAborted))
	// Output:
	// 402 Payment Required
	// aborted: true
}

// This one needs the resources "orders" and "billing", and a pool for the database of each.
func ExampleTx_Attach() {
	var orders, billing *sql.DB // from sql.Open
	tmd, err := client.New(client.Config{})
	if err != nil {
		log.Fatal(err)
	}
	_, err = tmd.Run(context.Background(), func(ctx context.Context, tx *client.Tx) error {
		from, err := tx.Attach(ctx, "orders", orders)
		if err != nil {
			return err
		}
		to, err := tx.Attach(ctx, "billing", billing)
		if err != nil {
			return err
		}
		if _, err := from.ExecContext(ctx, "update accounts set balance = balance - $1 where id = $2", 5, 1); err != nil {
			return err
		}
		_, err = to.ExecContext(ctx, "update accounts set balance = balance + $1 where id = $2", 5, 1)
		return err
	}, client.WithAttach("orders", orders), client.WithAttach("billing", billing))
	if err != nil {
		log.Fatal(err)
	}
}
