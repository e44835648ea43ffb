package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/sidecar/client"
)

const ordersTable = `create table if not exists orders (
	id bigint generated always as identity primary key, item text not null, count int not null, card text not null)`

// price is that of any item.
const price = 10

// orders starts the transactions, and keeps its orders in PostgreSQL on its own connections.
func orders(tmd *client.Client, db *sql.DB, inventoryURL, billingURL string) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", func(w http.ResponseWriter, r *http.Request) {
		count, ok := number(w, r, "count")
		if !ok {
			return
		}
		item, card := r.FormValue("item"), r.FormValue("card")
		var id int64
		_, err := tmd.Run(r.Context(), func(ctx context.Context, tx *client.Tx) error {
			conn, err := tx.Attach(ctx, "orders", db)
			if err != nil {
				return err
			}
			row := conn.QueryRowContext(ctx, "insert into orders (item, count, card) values ($1, $2, $3) returning id", item, count, card)
			if err := row.Scan(&id); err != nil {
				return err
			}
			if err := call(ctx, inventoryURL+"/reserve", url.Values{"item": {item}, "count": {strconv.FormatInt(count, 10)}}); err != nil {
				return err
			}
			return call(ctx, billingURL+"/charge", url.Values{"card": {card}, "amount": {strconv.FormatInt(count*price, 10)}})
		})
		if no, refused := errors.AsType[refusal](err); refused {
			http.Error(w, no.reason, no.status)
			return
		}
		respond(w, err, fmt.Sprint("order ", id))
	})
	return mux
}

// services passes on the transaction of each request's context.
var services = &http.Client{Transport: client.Transport(nil)}

// refusal is a service's answer, other than success.
type refusal struct {
	status int
	reason string
}

func (r refusal) Error() string { return r.reason }

func call(ctx context.Context, service string, form url.Values) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, service+"?"+form.Encode(), nil)
	if err != nil {
		return err
	}
	resp, err := services.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	text, err := io.ReadAll(io.LimitReader(resp.Body, 4096))
	if err == nil && resp.StatusCode != http.StatusOK {
		return refusal{resp.StatusCode, strings.TrimSpace(string(text))}
	}
	return err
}
