package bench

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"

	"github.com/lib/pq"
)

// bank is one server's table of accounts, which all begin at 0.
type bank struct {
	db     *sql.DB
	update string
}

// openBanks makes the tables, the first time.
func (r *run) openBanks(ctx context.Context) error {
	if r.banks != nil {
		return nil
	}
	for i, url := range r.Postgres {
		config, err := pq.NewConfig(url)
		if err != nil {
			return fmt.Errorf("--postgres number %d is not a PostgreSQL URL", i+1) // err may quote the password
		}
		config.BinaryParameters = true
		connector, err := pq.NewConnectorConfig(config)
		if err != nil {
			return err
		}
		db, table := sql.OpenDB(connector), r.table(i)
		db.SetMaxIdleConns(r.Clients)
		r.undo = append(r.undo, func(context.Context) error { return db.Close() })
		if _, err := db.ExecContext(ctx, "CREATE TABLE "+table+" (id int PRIMARY KEY, balance bigint NOT NULL)"); err != nil {
			return fmt.Errorf("--postgres number %d: %w", i+1, err)
		}
		r.undo = append(r.undo, func(ctx context.Context) error {
			_, err := db.ExecContext(ctx, "DROP TABLE "+table)
			return err
		})
		for _, statement := range []string{fmt.Sprintf("INSERT INTO %s SELECT generate_series(0, %d), 0", table, accounts-1), "VACUUM ANALYZE " + table} {
			if _, err := db.ExecContext(ctx, statement); err != nil {
				return err
			}
		}
		r.banks = append(r.banks, &bank{db, "UPDATE " + table + " SET balance = balance + $1 WHERE id = $2"})
	}
	r.audits = append(r.audits, r.auditBanks)
	return nil
}

func (r *run) table(i int) string { return r.name + "_" + strconv.Itoa(i) }

func (r *run) auditBanks(ctx context.Context) error {
	total, err := r.redisTotal(ctx)
	for i, b := range r.banks {
		var sum int64
		err = errors.Join(err, b.db.QueryRowContext(ctx, "SELECT sum(balance) FROM "+r.table(i)).Scan(&sum))
		total += sum
	}
	if err == nil && total != 0 {
		err = fmt.Errorf("the accounts add up to %d, not 0", total)
	}
	return err
}

var lastGID atomic.Int64

// baseline is two-phase commit by hand, with no manager and no log.
func (r *run) baseline(ctx context.Context) (*load, error) {
	return &load{transfer: func(ctx context.Context, from, to int) (err error) {
		var conns [2]*sql.Conn
		gid := " '" + r.name + "_" + strconv.FormatInt(lastGID.Add(1), 10)
		both := func(verb string) error {
			first := make(chan error, 1)
			go func() {
				_, err := conns[0].ExecContext(ctx, verb+gid+"a'")
				first <- err
			}()
			_, err := conns[1].ExecContext(ctx, verb+gid+"b'")
			return cmp.Or(<-first, err)
		}
		defer func() {
			for _, c := range conns {
				if c != nil && err != nil {
					_, _ = c.ExecContext(ctx, "ROLLBACK") // the first error is the one to report
				}
				if c != nil {
					_ = c.Close()
				}
			}
		}()
		for i, args := range [2][2]int{{-1, from}, {1, to}} {
			if conns[i], err = r.banks[i].db.Conn(ctx); err != nil {
				return err
			}
			if _, err = conns[i].ExecContext(ctx, "BEGIN"); err != nil {
				return err
			}
			if _, err = conns[i].ExecContext(ctx, r.banks[i].update, args[0], args[1]); err != nil {
				return err
			}
		}
		if err := both("PREPARE TRANSACTION"); err != nil {
			_ = both("ROLLBACK PREPARED") // one of them may be
			return err
		}
		return both("COMMIT PREPARED")
	}}, r.openBanks(ctx)
}
