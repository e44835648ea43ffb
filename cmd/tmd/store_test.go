package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/stretchr/testify/require"
)

// spoil FROM TO truncate drops a file's last byte. spoil FROM TO flip TEXT flips a bit of that text.
// spoil FROM TO append TEXT adds that text.
func spoil(ts *testscript.TestScript, _ bool, args []string) {
	text := ts.ReadFile(args[0])
	data := []byte(text)
	switch args[2] {
	case "truncate":
		data = data[:len(data)-1]
	case "append":
		data = append(data, args[3]...)
	default:
		data[strings.Index(text, args[3])] ^= 1
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), data, 0o600))
}

// offer FILE [FAULT] sets OFFER to a server that gives the file as a backup.
func offer(ts *testscript.TestScript, _ bool, args []string) {
	data, taken := ts.ReadFile(args[0]), ts.MkAbs("taken")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, data)
		_ = http.NewResponseController(w).Flush()
		switch {
		case slices.Contains(args, "hang-up"):
			panic(http.ErrAbortHandler)
		case slices.Contains(args, "stall"):
			<-r.Context().Done()
		case slices.Contains(args, "take-name"):
			_ = os.WriteFile(taken, []byte("mine"), 0o600)
		}
	}))
	ts.Defer(server.Close)
	ts.Setenv("OFFER", server.URL)
}

// appears PATTERN waits for such a file.
func appears(ts *testscript.TestScript, _ bool, args []string) {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if found, _ := filepath.Glob(ts.MkAbs(args[0])); len(found) > 0 {
			return
		}
	}
	ts.Fatalf("there is no %s", args[0])
}

func TestProgress(t *testing.T) {
	// It reads 1 KiB at each of so many ticks.
	shown := func(terminal bool, ticks int, tick time.Duration) string {
		var out strings.Builder
		synctest.Test(t, func(t *testing.T) {
			p := &progress{out: &out, terminal: terminal}
			r := p.reading("verifying", strings.NewReader(strings.Repeat("x", ticks<<10)), int64(ticks)<<10)
			for range ticks {
				time.Sleep(tick)
				_, err := r.Read(make([]byte, 1<<10))
				require.NoError(t, err)
			}
			p.end()
		})
		return out.String()
	}
	require.Equal(t, "verifying\nverifying: 50% of 100 KiB\nverifying: 100% of 100 KiB\n", shown(false, 100, 100*time.Millisecond))
	require.Equal(t, "\r\x1b[Kverifying\r\x1b[Kverifying: 50% of 20 KiB\r\x1b[Kverifying: 100% of 20 KiB\r\x1b[K", shown(true, 20, 10*time.Millisecond))
}
