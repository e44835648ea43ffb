package bench

import (
	"fmt"
	"slices"
	"strings"
)

// plot draws a bar for each case that is compared with a PostgreSQL baseline.
func plot(results []result) []byte {
	const left, unit, row, top = 150.0, 360.0, 30, 40
	bars := slices.DeleteFunc(results, func(r result) bool { return !strings.HasPrefix(r.Of, "baseline") || r.Case == "pagestores" })
	width, bottom := left+unit+60, top+row*len(bars)
	var body []byte
	for i, r := range bars {
		y, length := top+row*i, unit*r.Ratio
		width = max(width, left+length+60)
		body = fmt.Appendf(body, `<text x="%.0f" y="%d" text-anchor="end">%s</text>`, left-10, y+19, r.Case)
		body = fmt.Appendf(body, `<rect x="%.0f" y="%d" width="%.0f" height="22" fill="#2f6f9f"/>`, left, y+3, length)
		body = fmt.Appendf(body, `<text x="%.0f" y="%d" fill="#fff">%.2f</text>`+"\n", left+8, y+19, r.Ratio)
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%.0[1]f" height="%[2]d" font-family="sans-serif" font-size="14">
<title>Transfers a second through tmd, as a ratio to two-phase commit by hand</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%[3]s<path d="M%.0[4]f 30V%[5]d" stroke="#b3412f" stroke-width="2" stroke-dasharray="4 3"/>
<text x="%.0[4]f" y="22" text-anchor="middle" fill="#b3412f">by hand = 1</text>
</svg>
`, width, bottom+15, body, left+unit, bottom+5)
}
