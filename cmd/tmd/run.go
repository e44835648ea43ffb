package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/tmd-project/tmd/internal/api"
	"github.com/tmd-project/tmd/internal/tm"
)

func (c *cli) run(_ *cobra.Command, args []string) error {
	input, name := os.Stdin, "standard input"
	if len(args) > 0 && args[0] != "-" {
		file, err := os.Open(args[0])
		if err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
		input, name = file, args[0]
	}
	body, err := startBody(input)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}

	var reply api.Reply
	if err = c.call(http.MethodPost, "/v1/transactions", body, &reply); errors.Is(err, errLost) {
		err = fmt.Errorf("outcome unknown: it may have committed, so repeat it only if it has an idempotency_key: %w", err)
		reply = api.Reply{Outcome: string(tm.Unknown), Error: &api.Error{Code: string(tm.OutcomeUnknown), Message: err.Error()}}
		return errors.Join(err, c.print(reply, nil))
	} else if err != nil {
		return err
	}
	return c.print(reply, replyRows(reply))
}

// startBody reads the body of a Start, and makes it commit.
func startBody(input io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(input, api.MaxBody+1))
	if err != nil {
		return nil, err
	}
	if len(data) > api.MaxBody {
		return nil, api.ErrTooLarge
	}
	var members map[string]jsontext.Value
	if err := api.Decode(data, &members); err != nil {
		return nil, err
	}
	if commit, given := members["commit"]; given && string(commit) != "true" {
		return nil, errors.New(`tmd run always commits, so "commit" must be true or left out`)
	}
	members["commit"] = jsontext.Value("true")
	return json.Marshal(members, json.Deterministic(true))
}
