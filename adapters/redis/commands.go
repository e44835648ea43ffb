package redis

// family is the type of key that a command works on.
type family string

const (
	anyType family = ""
	strs    family = "string"
	hashes  family = "hash"
	lists   family = "list"
	sets    family = "set"
	zsets   family = "sorted set"
	streams family = "stream"
)

// trait is what the adapter must know of a command beyond its arguments.
type trait uint16

const (
	writes    trait = 1 << iota
	replaces        // the key's old value and expiry play no part
	removes         // it can empty the key, which deletes it
	expires         // it changes the expiry and nothing else
	counts          // it adds to the hash field that it names
	ranked          // its effect on one member depends on the others
	eachKey         // it takes many keys, and is run once for each
	byMember        // it reads only the members that it names
	timed           // its reply changes as time passes
	unordered       // the order of its reply means nothing
	paired          // its reply is fields and values, unordered
)

// spec describes a command. Its arguments after the key are fixed ones and then,
// if group is set, one or more groups of that size. With open, any number more
// follow, which Redis checks.
type spec struct {
	family       family
	fixed, group int
	open         bool
	traits       trait
}

func (s spec) is(t trait) bool { return s.traits&t != 0 }

var commands = map[string]spec{
	"EXISTS":      {traits: eachKey},
	"TYPE":        {},
	"TTL":         {traits: timed},
	"PTTL":        {traits: timed},
	"EXPIRETIME":  {traits: timed},
	"PEXPIRETIME": {traits: timed},
	"DEL":         {traits: writes | replaces | eachKey},
	"UNLINK":      {traits: writes | replaces | eachKey},
	"EXPIRE":      {fixed: 1, open: true, traits: writes | expires},
	"PEXPIRE":     {fixed: 1, open: true, traits: writes | expires},
	"EXPIREAT":    {fixed: 1, open: true, traits: writes | expires},
	"PEXPIREAT":   {fixed: 1, open: true, traits: writes | expires},
	"PERSIST":     {traits: writes | expires},

	"GET":         {family: strs},
	"MGET":        {family: strs, traits: eachKey},
	"STRLEN":      {family: strs},
	"GETRANGE":    {family: strs, fixed: 2},
	"SET":         {family: strs, fixed: 1, open: true, traits: writes | replaces},
	"MSET":        {family: strs, fixed: 1, traits: writes | replaces | eachKey},
	"SETEX":       {family: strs, fixed: 2, traits: writes | replaces},
	"PSETEX":      {family: strs, fixed: 2, traits: writes | replaces},
	"SETNX":       {family: strs, fixed: 1, traits: writes},
	"APPEND":      {family: strs, fixed: 1, traits: writes},
	"INCR":        {family: strs, traits: writes},
	"DECR":        {family: strs, traits: writes},
	"INCRBY":      {family: strs, fixed: 1, traits: writes},
	"DECRBY":      {family: strs, fixed: 1, traits: writes},
	"INCRBYFLOAT": {family: strs, fixed: 1, traits: writes},

	"HGET":         {family: hashes, fixed: 1, traits: byMember},
	"HMGET":        {family: hashes, group: 1, traits: byMember},
	"HEXISTS":      {family: hashes, fixed: 1, traits: byMember},
	"HSTRLEN":      {family: hashes, fixed: 1, traits: byMember},
	"HLEN":         {family: hashes},
	"HKEYS":        {family: hashes, traits: unordered},
	"HVALS":        {family: hashes, traits: unordered},
	"HGETALL":      {family: hashes, traits: paired},
	"HSET":         {family: hashes, group: 2, traits: writes},
	"HMSET":        {family: hashes, group: 2, traits: writes},
	"HSETNX":       {family: hashes, fixed: 2, traits: writes},
	"HDEL":         {family: hashes, group: 1, traits: writes | removes},
	"HINCRBY":      {family: hashes, fixed: 2, traits: writes | counts},
	"HINCRBYFLOAT": {family: hashes, fixed: 2, traits: writes | counts},

	"LLEN":   {family: lists},
	"LINDEX": {family: lists, fixed: 1},
	"LRANGE": {family: lists, fixed: 2},
	"LPOS":   {family: lists, fixed: 1, open: true},
	"LPUSH":  {family: lists, group: 1, traits: writes},
	"RPUSH":  {family: lists, group: 1, traits: writes},
	"LPOP":   {family: lists, open: true, traits: writes | removes},
	"RPOP":   {family: lists, open: true, traits: writes | removes},
	"LREM":   {family: lists, fixed: 2, traits: writes | removes},
	"LTRIM":  {family: lists, fixed: 2, traits: writes | removes},

	"SISMEMBER":  {family: sets, fixed: 1, traits: byMember},
	"SMISMEMBER": {family: sets, group: 1, traits: byMember},
	"SCARD":      {family: sets},
	"SMEMBERS":   {family: sets, traits: unordered},
	"SADD":       {family: sets, group: 1, traits: writes},
	"SREM":       {family: sets, group: 1, traits: writes | removes},

	"ZSCORE":           {family: zsets, fixed: 1, traits: byMember},
	"ZMSCORE":          {family: zsets, group: 1, traits: byMember},
	"ZCARD":            {family: zsets},
	"ZCOUNT":           {family: zsets, fixed: 2},
	"ZRANK":            {family: zsets, fixed: 1},
	"ZREVRANK":         {family: zsets, fixed: 1},
	"ZRANGE":           {family: zsets, fixed: 2, open: true},
	"ZREVRANGE":        {family: zsets, fixed: 2, open: true},
	"ZRANGEBYSCORE":    {family: zsets, fixed: 2, open: true},
	"ZREVRANGEBYSCORE": {family: zsets, fixed: 2, open: true},
	"ZADD":             {family: zsets, fixed: 2, open: true, traits: writes},
	"ZINCRBY":          {family: zsets, fixed: 2, traits: writes},
	"ZREM":             {family: zsets, group: 1, traits: writes | removes},
	"ZREMRANGEBYSCORE": {family: zsets, fixed: 2, traits: writes | removes},
	"ZREMRANGEBYRANK":  {family: zsets, fixed: 2, traits: writes | removes | ranked},

	"XLEN":      {family: streams},
	"XRANGE":    {family: streams, fixed: 2, open: true},
	"XREVRANGE": {family: streams, fixed: 2, open: true},
	"XADD":      {family: streams, fixed: 3, open: true, traits: writes},
	"XDEL":      {family: streams, group: 1, traits: writes},
	"XTRIM":     {family: streams, fixed: 2, open: true, traits: writes},
}
