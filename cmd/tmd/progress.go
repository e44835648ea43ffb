package main

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/mattn/go-isatty"
)

// progress shows how far a long job is: on a terminal as one line that changes,
// and elsewhere as a line at each step and then now and again.
type progress struct {
	out      io.Writer
	terminal bool
	step     string
	next     time.Time
}

func newProgress() *progress {
	return &progress{out: os.Stderr, terminal: isatty.IsTerminal(os.Stderr.Fd()) && os.Getenv("TERM") != "dumb"}
}

const eraseLine = "\r\x1b[K"

// begin starts a step, such as "verifying".
func (p *progress) begin(step string) {
	p.step = step
	p.show(step)
}

// update shows a line if one is due.
func (p *progress) update(amount func() string) {
	if !time.Now().Before(p.next) {
		p.show(p.step + ": " + amount())
	}
}

func (p *progress) show(line string) {
	if p.terminal {
		p.next, line = time.Now().Add(100*time.Millisecond), eraseLine+line
	} else {
		p.next, line = time.Now().Add(5*time.Second), line+"\n"
	}
	_, _ = io.WriteString(p.out, line)
}

// end makes room for the result or the error.
func (p *progress) end() {
	if p.terminal {
		_, _ = io.WriteString(p.out, eraseLine)
	}
}

// reading starts a step that reads r, which has total bytes, or 0 if that is not known.
func (p *progress) reading(step string, r io.Reader, total int64) io.Reader {
	p.begin(step)
	var done int64
	return watch(r, func(n int) {
		done += int64(n)
		p.update(func() string {
			if total <= 0 {
				return size(done)
			}
			return fmt.Sprintf("%d%% of %s", done*100/total, size(total))
		})
	})
}

func size(bytes int64) string { return humanize.IBytes(uint64(bytes)) }

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

// watch tells seen of each read from r.
func watch(r io.Reader, seen func(n int)) io.Reader {
	return readerFunc(func(p []byte) (int, error) {
		n, err := r.Read(p)
		seen(n)
		return n, err
	})
}
