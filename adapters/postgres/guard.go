package postgres

import (
	"strings"

	"github.com/tmd-project/tmd/xa"
)

// guard returns a statement's first keyword, in capitals, and refuses one that
// would end the branch or meddle with the session. The first is enough: the
// server runs one statement only, and inside BEGIN it refuses a procedure's COMMIT.
func guard(sql string) (keyword string, err error) {
	keyword, rest := nextWord(sql)
	switch keyword {
	case "":
		return "", xa.Errorf(xa.Invalid, `"sql" does not begin with a statement`)
	case "ROLLBACK":
		next, rest := nextWord(rest)
		if next == "WORK" || next == "TRANSACTION" {
			next, _ = nextWord(rest)
		}
		if next == "TO" {
			return keyword, nil
		}
		fallthrough
	case "BEGIN", "START", "COMMIT", "END", "ABORT":
		return "", xa.Errorf(xa.Invalid, "%s is refused: tmd begins and ends the transaction", keyword)
	case "PREPARE", "EXECUTE", "DEALLOCATE", "DISCARD", "LISTEN", "UNLISTEN":
		return "", xa.Errorf(xa.Invalid, "%s is refused: the session is tmd's, and is shared between transactions", keyword)
	case "COPY":
		return "", xa.Errorf(xa.Invalid, "COPY is refused: use INSERT or SELECT")
	}
	if takesSessionLock(keyword, sql) {
		return "", xa.Errorf(xa.Invalid, "a session's advisory lock is refused, since it would end at the prepare, "+
			"before the commit: use pg_advisory_xact_lock or pg_try_advisory_xact_lock")
	}
	return keyword, nil
}

// nextWord skips what the server skips before a keyword, and parentheses.
func nextWord(sql string) (word, rest string) {
	for {
		sql = strings.TrimLeft(sql, " \t\n\r\f\v;(")
		switch {
		case strings.HasPrefix(sql, "--"):
			sql = strings.TrimLeftFunc(sql, func(r rune) bool { return r != '\n' && r != '\r' })
		case strings.HasPrefix(sql, "/*"):
			sql = afterComment(sql)
		default:
			rest = strings.TrimLeftFunc(sql, func(r rune) bool { return (r >= 'a' && r <= 'z') || (r >= 'A' && r <= 'Z') })
			return strings.ToUpper(sql[:len(sql)-len(rest)]), rest
		}
	}
}

// afterComment skips a block comment. They nest.
func afterComment(sql string) string {
	for depth := 0; sql != ""; {
		switch {
		case strings.HasPrefix(sql, "/*"):
			depth, sql = depth+1, sql[2:]
		case strings.HasPrefix(sql, "*/"):
			if depth, sql = depth-1, sql[2:]; depth == 0 {
				return sql
			}
		default:
			sql = sql[1:]
		}
	}
	return ""
}

// notCopy keeps lib/pq from taking a statement for COPY, which it would send with
// all that follows a semicolon. It reads comments otherwise than the server does,
// and gives up at a form feed, which the server takes for a blank.
func notCopy(sql string) string {
	if strings.Contains(strings.ToLower(sql), "copy") {
		return "\f" + sql
	}
	return sql
}
