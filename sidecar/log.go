package sidecar

import (
	"io"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/tmd-project/tmd/internal/textfile"
)

func (c *Config) logger(out io.Writer) hclog.Logger {
	asJSON := c.logFormat == "json"
	if !asJSON {
		out = oneLine{out}
	}
	return hclog.New(&hclog.LoggerOptions{Level: hclog.LevelFromString(c.logLevel), JSONFormat: asJSON, Output: out})
}

// oneLine keeps each entry on one line and free of terminal escapes, so that no
// user's text can pass for an entry. hclog writes an entry in one call.
type oneLine struct{ out io.Writer }

func (w oneLine) Write(entry []byte) (int, error) {
	_, err := io.WriteString(w.out, textfile.Escape(strings.TrimRight(string(entry), " \n"))+"\n")
	return len(entry), err
}
