package main

import (
	"fmt"
	"net/http"
	"strconv"

	"errors"

	"github.com/tmd-project/tmd/sidecar/client"
)

// inventory keeps the stock in Redis.
func inventory(tmd *client.Client) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /restock", func(w http.ResponseWriter, r *http.Request) {
		if count, ok := number(w, r, "count"); ok {
			key := "stock:" + r.FormValue("item")
			_, err := tmd.Do(r.Context(), []client.Op{client.Redis("stock", "INCRBY", key, count)})
			respond(w, err, "restocked")
		}
	})
	mux.Handle("POST /reserve", joined(tmd, func(w http.ResponseWriter, r *http.Request, tx *client.Tx) {
		count, ok := number(w, r, "count")
		if !ok {
			return
		}
		// If another order changes the stock after this read, the commit fails, and Run starts anew.
		key := "stock:" + r.FormValue("item")
		results, err := tx.Exec(r.Context(), client.Redis("stock", "GET", key), client.Redis("stock", "DECRBY", key, count))
		var stock int64
		if err == nil {
			stock, err = results[0].Int()
		}
		if err == nil && stock < count {
			http.Error(w, "out of stock", http.StatusConflict)
			return
		}
		respond(w, err, "reserved")
	}))
	return mux
}

// billing keeps each card's credit in its sidecar's page store.
func billing(tmd *client.Client) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /credit", func(w http.ResponseWriter, r *http.Request) {
		if amount, ok := number(w, r, "amount"); ok {
			_, err := tmd.Do(r.Context(), []client.Op{client.Add("store", "cards", r.FormValue("card"), amount)})
			respond(w, err, "credited")
		}
	})
	mux.Handle("POST /charge", joined(tmd, func(w http.ResponseWriter, r *http.Request, tx *client.Tx) {
		amount, ok := number(w, r, "amount")
		if !ok {
			return
		}
		_, err := tx.Exec(r.Context(), client.Add("store", "cards", r.FormValue("card"), -amount).Min(0))
		if e, failed := errors.AsType[*client.Error](err); failed && e.Code == "expectation_failed" {
			http.Error(w, "card declined", http.StatusPaymentRequired)
			return
		}
		respond(w, err, "charged")
	}))
	return mux
}

// joined is a handler that works only in its caller's transaction.
func joined(tmd *client.Client, handle func(http.ResponseWriter, *http.Request, *client.Tx)) http.Handler {
	return tmd.Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if tx := client.FromContext(r.Context()); tx != nil {
			handle(w, r, tx)
		} else {
			http.Error(w, "this call needs the header Tmd-Transaction", http.StatusBadRequest)
		}
	}))
}

// number reads a positive number from the form, or else refuses the request.
func number(w http.ResponseWriter, r *http.Request, name string) (int64, bool) {
	n, err := strconv.ParseInt(r.FormValue(name), 10, 32)
	if err != nil || n < 1 {
		http.Error(w, name+" must be a positive number", http.StatusBadRequest)
		return 0, false
	}
	return n, true
}

func respond(w http.ResponseWriter, err error, success string) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	_, _ = fmt.Fprintln(w, success)
}
