package redis

import (
	"context"
	_ "embed" // the scripts
	"fmt"

	goredis "github.com/redis/go-redis/v9"
)

var (
	//go:embed lua/common.lua
	commonLua string
	//go:embed lua/reads.lua
	readsLua string
	//go:embed lua/read.lua
	readLua string
	//go:embed lua/prepare.lua
	prepareLua string
	//go:embed lua/finish.lua
	finishLua string
)

// Without allow-oom, a full server refuses a script before it starts, not midway.
const (
	refusedWhenFull = "#!lua flags=no-cluster\n"
	runsWhenFull    = "#!lua flags=no-cluster,allow-oom\n"
)

var (
	readScript     = goredis.NewScript(runsWhenFull + commonLua + readsLua + readLua)
	validateScript = goredis.NewScript(runsWhenFull + commonLua + readsLua + prepareLua)
	prepareScript  = goredis.NewScript(refusedWhenFull + commonLua + readsLua + prepareLua)
	finishScript   = goredis.NewScript(runsWhenFull + commonLua + finishLua)
)

// verdict is a script's reply: a word, and what goes with it.
type verdict []any

func (v verdict) text(i int) string {
	if i >= len(v) {
		return ""
	}
	text, _ := v[i].(string)
	return text
}

func (v verdict) word() string { return v.text(0) }

// fault describes a verdict that names a key and an error.
func (v verdict) fault() string { return fmt.Sprintf("key %.200q: %.400s", v.text(1), v.text(2)) }

// call is a request under way. The driver ignores cancellation, so each runs on
// a goroutine of its own, which the driver's timeouts bound.
type call[T any] struct {
	done   chan struct{}
	result T
	err    error
}

func start[T any](ctx context.Context, request func() (T, error)) *call[T] {
	c := &call[T]{done: make(chan struct{})}
	if c.err = ctx.Err(); c.err != nil {
		close(c.done)
		return c
	}
	go func() {
		defer close(c.done)
		c.result, c.err = request()
	}()
	return c
}

func (c *call[T]) wait(ctx context.Context) (result T, err error) {
	select {
	case <-c.done:
		return c.result, c.err
	case <-ctx.Done():
		return result, ctx.Err()
	}
}

func startScript(ctx context.Context, client *goredis.Client, script *goredis.Script, args ...any) *call[verdict] {
	return start(ctx, func() (verdict, error) { return script.Run(ctx, client, nil, args...).Slice() })
}
