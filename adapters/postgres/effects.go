package postgres

import (
	"regexp"
	"strings"
)

// These tell from a statement's text what the server does not report. They cannot
// see into functions, and nothing that keeps a statement within its branch rests on them.

var (
	sessionLock = regexp.MustCompile(`\bpg_(try_)?advisory_lock(_shared)?"?\s*\(`)
	rowChange   = regexp.MustCompile(`\b(insert\s+into|update|delete\s+from|merge\s+into)\b`)
	heldCursor  = regexp.MustCompile(`\bwith\s+hold\b`)

	// lexeme is a string or a line's comment, the start of a dollar quote, or anything else.
	lexeme = regexp.MustCompile(`(?s)^(?:(--[^\r\n]*|e'(?:\\.|''|[^'\\])*'?|'[^']*'?)|(\$(?:[a-z_]\w*)?\$)|"[^"]*"?|\w[\w$]*|.)`)
)

func takesSessionLock(keyword, sql string) bool {
	return strings.Contains(strings.ToLower(sql), "advisory_lock") && sessionLock.MatchString(codeOf(keyword, sql))
}

// hidesEffect reports whether a statement seems to have an effect that gets no
// transaction number, and so would pass for a read: a notification, a cursor whose
// query runs at the commit, or a change to a foreign table under another command's tag.
func hidesEffect(keyword, sql string) bool {
	lower := strings.ToLower(sql)
	if keyword == "NOTIFY" || strings.Contains(lower, "pg_notify") {
		return true
	}
	switch keyword {
	case "DO":
		return strings.Contains(lower, "notify") || rowChange.MatchString(lower)
	case "DECLARE":
		return heldCursor.MatchString(codeOf(keyword, sql))
	case "WITH":
		return rowChange.MatchString(codeOf(keyword, sql))
	case "EXPLAIN":
		return strings.Contains(lower, "analy") && rowChange.MatchString(codeOf(keyword, sql))
	}
	return false
}

// codeOf returns a statement in lower case, with a blank for each comment and
// string. That of a DO is whole, since its code is in a string.
func codeOf(keyword, sql string) string {
	if sql = strings.ToLower(sql); keyword == "DO" {
		return sql
	}
	var code strings.Builder
	for sql != "" {
		match, kept := lexeme.FindStringSubmatch(sql), " "
		rest := sql[len(match[0]):]
		switch {
		case strings.HasPrefix(sql, "/*"):
			rest = afterComment(sql)
		case match[2] != "":
			_, rest, _ = strings.Cut(rest, match[2])
		case match[1] == "":
			kept = match[0]
		}
		code.WriteString(kept)
		sql = rest
	}
	return code.String()
}
