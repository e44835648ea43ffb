package mysql

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/sqlop"
	"github.com/tmd-project/tmd/xa"
)

// token is a word, a quoted text or one other character of a statement.
type token struct {
	text   string
	offset int
}

// executable is the token for a comment that the server runs as SQL.
const executable = "/*!"

// escapesOf returns the quotes inside which a backslash escapes, under an sql_mode.
func escapesOf(mode string) string {
	switch {
	case strings.Contains(mode, "NO_BACKSLASH_ESCAPES"):
		return ""
	case strings.Contains(mode, "ANSI_QUOTES"):
		return `'`
	}
	return `'"`
}

// tokenize leaves out space and comments.
func tokenize(sql, escapes string) (tokens []token) {
	for i := 0; i < len(sql); {
		rest, size, keep := sql[i:], 1, true
		switch c := rest[0]; {
		case c <= ' ':
			keep = false
		case c == '#', strings.HasPrefix(rest, "--") && (len(rest) == 2 || rest[2] <= ' ' || rest[2] == 0x7f):
			size, keep = through(rest, 1, "\n"), false
		case strings.HasPrefix(rest, "/*"):
			if strings.HasPrefix(rest, executable) || strings.HasPrefix(rest, "/*M!") {
				tokens = append(tokens, token{executable, i})
			}
			size, keep = through(rest, 2, "*/"), false
		case c == '\'', c == '"', c == '`':
			// A doubled quote reads as two texts, which comes to the same.
			for ; size < len(rest) && rest[size] != c; size++ {
				if rest[size] == '\\' && strings.IndexByte(escapes, c) >= 0 {
					size++
				}
			}
			size = min(size+1, len(rest))
		case inWord(c):
			for size < len(rest) && inWord(rest[size]) {
				size++
			}
		}
		if keep {
			tokens = append(tokens, token{rest[:size], i})
		}
		i += size
	}
	return tokens
}

// through returns the length of s up to and including end, which is sought from start on.
func through(s string, start int, end string) int {
	if i := strings.Index(s[start:], end); i >= 0 {
		return start + i + len(end)
	}
	return len(s)
}

func inWord(c byte) bool {
	return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_' || c == '$' || c >= 0x80
}

// kind is what a statement's text tells of it.
type kind struct {
	writes, mayWrite bool
	// taints says that it can change the session in ways that outlast the branch.
	taints bool
	sets   bool
}

// allowed has the first keywords of the statements that cannot end a branch.
// Inside XA the server refuses COMMIT and DDL, in a procedure too.
var allowed = map[string]kind{
	"SELECT": {}, "VALUES": {}, "TABLE": {}, "SHOW": {}, "EXPLAIN": {}, "DESCRIBE": {}, "DESC": {},
	"SAVEPOINT": {}, "RELEASE": {}, "ROLLBACK": {},
	"INSERT":  {writes: true, mayWrite: true},
	"REPLACE": {writes: true, mayWrite: true},
	"UPDATE":  {writes: true, mayWrite: true},
	"DELETE":  {writes: true, mayWrite: true},
	"WITH":    {mayWrite: true},
	"CALL":    {mayWrite: true, taints: true},
	"DO":      {taints: true},
	"SET":     {taints: true, sets: true},
}

// guard refuses a statement that could end the branch, or act outside it.
func guard(tokens []token) (kind, error) {
	for len(tokens) > 0 && tokens[0].text == "(" {
		tokens = tokens[1:]
	}
	has := func(tokens []token, words ...string) bool {
		return slices.ContainsFunc(tokens, func(t token) bool {
			return slices.ContainsFunc(words, func(word string) bool { return strings.EqualFold(t.text, word) })
		})
	}
	if has(tokens, executable) {
		return kind{}, xa.Errorf(xa.Invalid, "an executable comment is refused: write its SQL outside the comment")
	}
	if len(tokens) == 0 || !inWord(tokens[0].text[0]) {
		return kind{}, xa.Errorf(xa.Invalid, `"sql" does not begin with a statement`)
	}
	keyword, next := strings.ToUpper(tokens[0].text), tokens[1:min(3, len(tokens))]
	k, ok := allowed[keyword]
	switch {
	case keyword == "ROLLBACK" && !has(next, "TO"), has(tokens[:1], "BEGIN", "START", "COMMIT", "XA"):
		return kind{}, xa.Errorf(xa.Invalid, "%s is refused: tmd begins and ends the transaction", keyword)
	case !ok:
		return kind{}, xa.Errorf(xa.Invalid, "%.40s is refused: only queries, INSERT, UPDATE, DELETE, REPLACE, CALL, DO, SET and savepoints "+
			"can be part of a transaction", keyword)
	case keyword == "SET" && has(next[:min(1, len(next))], "STATEMENT"):
		return kind{}, xa.Errorf(xa.Invalid, "SET STATEMENT is refused: use SET, which lasts until the end of the branch")
	case keyword == "SET" && has(tokens, "GLOBAL", "PERSIST", "PERSIST_ONLY"), has(tokens, "OUTFILE", "DUMPFILE"):
		return kind{}, xa.Errorf(xa.Invalid, "SET GLOBAL, INTO OUTFILE and INTO DUMPFILE are refused: they cannot be rolled back")
	case k.writes && has(next, "DELAYED"):
		return kind{}, xa.Errorf(xa.Invalid, "DELAYED is refused: the server would write outside the transaction")
	case calls(tokens, "GET_LOCK"), calls(tokens, "RELEASE_ALL_LOCKS"):
		return kind{}, xa.Errorf(xa.Invalid, "GET_LOCK and RELEASE_ALL_LOCKS are refused: a session's lock would end at the prepare, "+
			"before the commit; lock a row with SELECT ... FOR UPDATE")
	}
	k.taints = k.taints || has(tokens, "@")
	return k, nil
}

// calls reports whether a statement calls a function, whose name may be quoted.
func calls(tokens []token, function string) bool {
	for i := 1; i < len(tokens); i++ {
		if tokens[i].text == "(" && strings.EqualFold(strings.Trim(tokens[i-1].text, "`\""), function) {
			return true
		}
	}
	return false
}

// LikelyWrites tells the manager whether another branch is worth keeping for a one-phase commit.
func (*resource) LikelyWrites(body json.RawMessage) bool {
	op, err := sqlop.Parse(body)
	if err != nil {
		return false
	}
	k, err := guard(tokenize(op.SQL, escapesOf("")))
	return err == nil && k.writes
}
