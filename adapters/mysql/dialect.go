package mysql

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// dialect is where MariaDB and MySQL differ.
type dialect struct {
	product string
	// oldest is the first version that can detach a prepared branch and keep it.
	oldest []int
	// setUp runs in a session before any branch. detach runs before XA PREPARE,
	// and restore after it.
	setUp, detach, restore []string
	// audit fails if the branch wrote to a table that cannot roll back.
	audit []string
	// killQuery cancels a statement, given this column of the process list.
	killQuery, killColumn string
}

var mariaDB = &dialect{
	product: "MariaDB",
	oldest:  []int{10, 5, 2},
	// The mode in which a binary log is replayed, and the only one that detaches.
	detach:  []string{"SET SESSION pseudo_slave_mode = 1"},
	restore: []string{"SET SESSION pseudo_slave_mode = 0"},
	audit: []string{"BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR " + incompleteRollback +
		" SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'tmd: the transaction wrote to a table that cannot roll back'; " + probe + "; END"},
	killQuery: "KILL QUERY ID", killColumn: "query_id",
}

var mySQL = &dialect{
	product:   "MySQL",
	oldest:    []int{8, 0, 29},
	setUp:     []string{"SET SESSION xa_detach_on_prepare = ON"},
	killQuery: "KILL QUERY", killColumn: "id",
}

func dialectOf(version string) (*dialect, error) {
	d := mySQL
	if strings.Contains(version, "MariaDB") {
		d = mariaDB
	}
	v := make([]int, 3)
	if _, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2]); err != nil || slices.Compare(v, d.oldest) < 0 {
		return nil, xa.Errorf(xa.OpFailed, "the server is %s %.40q, which cannot safely hand over a prepared branch: upgrade it to %d.%d.%d or later",
			d.product, version, d.oldest[0], d.oldest[1], d.oldest[2])
	}
	return d, nil
}
