package redis

import (
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/tmd-project/tmd/adapters/internal/opjson"
	"github.com/tmd-project/tmd/xa"
)

// maxArgs keeps a command within what Lua can pass in one call.
const maxArgs = 7000

// operation is a user's command, as one command for each of its keys.
type operation struct {
	name     string
	spec     spec
	base64   bool
	commands []command
}

// command works on one key.
type command struct {
	spec
	key string
	// words is the name and the arguments after the key.
	words []string
	// dated says that it sets a moment of expiry, which may have passed by the commit.
	dated bool
	// newID and givenID say how an XADD gets its ID.
	newID, givenID bool
}

func parse(body json.RawMessage) (*operation, error) {
	var req struct {
		opjson.Common
		Command []json.RawMessage `json:"command"`
	}
	if err := opjson.Decode(body, "a Redis", &req); err != nil {
		return nil, err
	}
	if len(req.Command) == 0 {
		return nil, xa.Errorf(xa.Invalid, `this resource takes a Redis operation, which needs a "command" such as ["GET", "k"]`)
	}
	op := &operation{name: strings.ToUpper(opjson.Text(req.Command[0])), base64: req.Base64()}
	var known bool
	if op.spec, known = commands[op.name]; !known {
		return nil, xa.Errorf(xa.Invalid, "the Redis command %.40q is not supported in a transaction", op.name)
	}
	if len(req.Command) > maxArgs {
		return nil, xa.Errorf(xa.Limit, "a command has at most %d arguments: split this %s", maxArgs, op.name)
	}
	args := make([]string, len(req.Command)-1)
	for i, raw := range req.Command[1:] {
		switch c := raw[0]; {
		case c == '"' && op.base64:
			data, err := opjson.FromBase64("argument "+strconv.Itoa(i+1), opjson.Text(raw))
			if err != nil {
				return nil, err
			}
			args[i] = string(data)
		case c == '"', c == '-', c >= '0' && c <= '9':
			args[i] = opjson.Text(raw)
		default:
			return nil, xa.Errorf(xa.Invalid, "argument %d of %s must be a string or a number", i+1, op.name)
		}
	}
	return op, op.split(args)
}

func (op *operation) split(args []string) error {
	s, size := op.spec, len(args)
	rest := len(args) - 1 - s.fixed
	fits := rest == 0 || (rest > 0 && s.open)
	if s.group > 0 {
		fits = rest > 0 && rest%s.group == 0
	} else if s.is(eachKey) {
		size = 1 + s.fixed
		fits = rest >= 0 && rest%size == 0
	}
	if !fits {
		return xa.Errorf(xa.Invalid, "wrong number of arguments for %s", op.name)
	}
	for part := range slices.Chunk(args, size) {
		c := command{spec: s, key: part[0], words: append([]string{op.name}, part[1:]...)}
		if strings.HasPrefix(c.key, keyPrefix) {
			return xa.Errorf(xa.Invalid, "keys that begin with %q are tmd's own", keyPrefix)
		}
		if err := c.readOptions(); err != nil {
			return err
		}
		op.commands = append(op.commands, c)
	}
	return nil
}

// readOptions notes the options that change a command's traits, and refuses those
// whose success the prepare could not promise.
func (c *command) readOptions() error {
	name, args := c.words[0], c.words[1:]
	unsupported := func(option string) error {
		return xa.Errorf(xa.Invalid, "%s with %.40q is not supported in a transaction", name, option)
	}
	switch name {
	case "SET":
		for i := 1; i < len(args); i++ {
			switch option := strings.ToUpper(args[i]); option {
			case "NX", "XX", "KEEPTTL":
				c.traits &^= replaces
			case "EX", "PX", "EXAT", "PXAT":
				c.dated = strings.HasSuffix(option, "AT")
				i++
			default:
				return unsupported(option)
			}
		}
	case "EXPIREAT", "PEXPIREAT":
		c.dated = true
	case "EXPIRE", "PEXPIRE":
		n, err := strconv.ParseInt(args[0], 10, 64)
		c.dated = err == nil && n <= 0
	case "ZADD":
		for _, arg := range args {
			if option := strings.ToUpper(arg); option == "INCR" {
				return unsupported(option)
			} else if !slices.Contains([]string{"NX", "XX", "GT", "LT", "CH"}, option) {
				break
			}
		}
	case "ZINCRBY":
		// A finite step can never make a score NaN, whatever the score is.
		if step, _ := strconv.ParseFloat(args[0], 64); math.IsInf(step, 0) {
			return unsupported(args[0])
		}
	case "XADD":
		c.newID = streamID(args) == "*"
		c.givenID = !c.newID
	}
	return nil
}

// streamID returns the argument of XADD that follows its options.
func streamID(args []string) string {
	for i := 0; i < len(args); i++ {
		switch strings.ToUpper(args[i]) {
		case "NOMKSTREAM":
		case "MAXLEN", "MINID", "LIMIT":
			if i++; i < len(args) && (args[i] == "~" || args[i] == "=") {
				i++
			}
		default:
			return args[i]
		}
	}
	return ""
}

// LikelyWrites tells the manager whether another branch is worth keeping for a one-phase commit.
func (*resource) LikelyWrites(body json.RawMessage) bool {
	op, err := parse(body)
	return err == nil && op.spec.is(writes)
}
