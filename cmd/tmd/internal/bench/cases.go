package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/redis/go-redis/v9"

	"github.com/tmd-project/tmd/internal/txid"
	"github.com/tmd-project/tmd/sidecar/client"
)

// inOneRequest has the first daemon run a debit and a credit.
func inOneRequest(debit, credit func(account int) client.Op, daemons ...*daemon) *load {
	return &load{syncs: syncsOf(daemons...), transfer: func(ctx context.Context, from, to int) error {
		_, err := daemons[0].Do(ctx, []client.Op{debit(from), credit(to)})
		return err
	}}
}

func (b *bank) add(resource string, amount int) func(int) client.Op {
	return func(account int) client.Op { return client.SQL(resource, b.update, amount, account).ExpectRows(1) }
}

// banker starts a daemon once the tables are there, so that it stops before they go.
func (r *run) banker(ctx context.Context, name, config string) (*daemon, error) {
	if err := r.openBanks(ctx); err != nil {
		return nil, err
	}
	return r.daemon(ctx, name, config)
}

func (r *run) betweenBanks(ctx context.Context, name, config string) (*load, error) {
	d, err := r.banker(ctx, name, config+firstBank+secondBank)
	if err != nil {
		return nil, err
	}
	return inOneRequest(r.banks[0].add("first", -1), r.banks[1].add("second", 1), d), nil
}

func (r *run) request(ctx context.Context) (*load, error) { return r.betweenBanks(ctx, "one", "") }

func (r *run) attached(ctx context.Context) (*load, error) {
	d, err := r.banker(ctx, "one", firstBank+secondBank)
	if err != nil {
		return nil, err
	}
	names := []string{"first", "second"}
	options := []client.Option{client.WithAttach(names[0], r.banks[0].db), client.WithAttach(names[1], r.banks[1].db)}
	return &load{syncs: syncsOf(d), transfer: func(ctx context.Context, from, to int) error {
		_, err := d.Run(ctx, func(ctx context.Context, tx *client.Tx) error {
			for i, args := range [2][2]int{{-1, from}, {1, to}} {
				conn, err := tx.Attach(ctx, names[i], r.banks[i].db)
				if err == nil {
					_, err = conn.ExecContext(ctx, r.banks[i].update, args[0], args[1])
				}
				if err != nil {
					return err
				}
			}
			return nil
		}, options...)
		return err
	}}, nil
}

func (r *run) twoNodes(ctx context.Context) (*load, error) {
	a, err := r.banker(ctx, "a", "[nats]\nlisten = '127.0.0.1:0'\n"+firstBank)
	if err != nil {
		return nil, err
	}
	b, err := r.banker(ctx, "b", fmt.Sprintf("[nats]\nurl = %q\n%s", a.nats, secondBank))
	if err != nil {
		return nil, err
	}
	return inOneRequest(r.banks[0].add("first", -1), r.banks[1].add(b.node+"/second", 1), a, b), nil
}

func (r *run) replicated(ctx context.Context) (*load, error) {
	const name = "replicated"
	conn, err := nats.Connect(r.NATS)
	if err != nil {
		return nil, errors.New("cannot connect to the server that --nats names") // err may quote the password
	}
	r.undo = append(r.undo, func(ctx context.Context) error {
		defer conn.Close()
		if r.daemons[name] == nil {
			return nil
		}
		js, err := jetstream.New(conn)
		if err != nil {
			return err
		}
		return js.DeleteStream(ctx, "TMD_JOURNAL_"+txid.Address(r.daemons[name].node))
	})
	return r.betweenBanks(ctx, name, "journal = 'nats'\n[nats]\nurl = '${BENCH_NATS}'\n")
}

func (r *run) withRedis(ctx context.Context) (*load, error) {
	options, err := redis.ParseURL(r.Redis)
	if err != nil {
		return nil, errors.New("--redis is not a Redis URL") // err may quote the password
	}
	r.redis = redis.NewClient(options)
	if err := r.redis.Ping(ctx).Err(); err != nil {
		return nil, errors.Join(err, r.redis.Close())
	}
	r.undo = append(r.undo, func(ctx context.Context) (err error) {
		for keys := range slices.Chunk(r.keys(), 1000) {
			err = errors.Join(err, r.redis.Del(ctx, keys...).Err())
		}
		return errors.Join(err, r.redis.Close())
	})
	d, err := r.banker(ctx, "redis", firstBank+"[resources.second]\ntype = 'redis'\nurl = '${BENCH_REDIS}'\n")
	if err != nil {
		return nil, err
	}
	credit := func(account int) client.Op { return client.Redis("second", "INCRBY", r.key(account), 1) }
	return inOneRequest(r.banks[0].add("first", -1), credit, d), nil
}

func (r *run) key(account int) string { return r.name + ":" + strconv.Itoa(account) }

func (r *run) keys() []string {
	keys := make([]string, accounts)
	for i := range keys {
		keys[i] = r.key(i)
	}
	return keys
}

func (r *run) redisTotal(ctx context.Context) (total int64, err error) {
	if r.redis == nil {
		return 0, nil
	}
	for keys := range slices.Chunk(r.keys(), 1000) {
		values, err := r.redis.MGet(ctx, keys...).Result()
		if err != nil {
			return 0, err
		}
		for _, value := range values {
			text, _ := value.(string)
			n, _ := strconv.ParseInt(text, 10, 64) // a missing key is 0
			total += n
		}
	}
	return total, nil
}

func (r *run) pageStores(ctx context.Context) (*load, error) {
	d, err := r.daemon(ctx, "stores", "[resources.first]\ntype = 'pagestore'\n[resources.second]\ntype = 'pagestore'\n")
	if err != nil {
		return nil, err
	}
	r.audits = append(r.audits, func(ctx context.Context) error { return auditStores(ctx, d) })
	add := func(store string, amount int64) func(int) client.Op {
		return func(account int) client.Op { return client.Add(store, "accounts", strconv.Itoa(account), amount) }
	}
	return inOneRequest(add("first", -1), add("second", 1), d), nil
}

func auditStores(ctx context.Context, d *daemon) error {
	var total int64
	for _, store := range []string{"first", "second"} {
		for keys := (client.Range{}); ; {
			receipt, err := d.Do(ctx, []client.Op{client.Scan(store, "accounts", keys)})
			if err != nil {
				return err
			}
			for _, item := range receipt.Results[0].Items {
				n, _ := strconv.ParseInt(item.Value, 10, 64) // only Add wrote it
				total += n
			}
			if keys.From = receipt.Results[0].Next; keys.From == "" {
				break
			}
		}
	}
	if total != 0 {
		return fmt.Errorf("the page stores' accounts add up to %d, not 0", total)
	}
	return nil
}
