-- What every script begins with. Users' text arrives only in ARGV.
-- docs/formats.md has the keys, and plan.go the layout of an entry.

local ID, COUNT, COMMITTED = 'tmd1:id', 'tmd1:count', 'tmd1:committed'
local PREPARED, READING, DAMAGED = 'tmd1:prepared', 'tmd1:reading', 'tmd1:damaged'
local LOCK, NEXT, SHADOW = 'tmd1:lock:', 'tmd1:next:', 'tmd1:shadow'

-- COMMITTED is a ring of this many bits.
local RING = 8388608
-- No longer string is a number to Redis.
local LONGEST_NUMBER = 5120
-- The expiry of a key that must last until phase two: the year 9999.
local PINNED = 253402300799000

local NAME, WRITES, COUNTERS, REPLACES, REFILLS, APPENDED, READS, EXPIRY, FATE = 1, 2, 3, 4, 5, 6, 7, 8, 9

local function integer(n) return string.format('%.0f', n) end

local function run(key, command) return redis.pcall(command[1], key, unpack(command, 2)) end

local function failure(reply) return type(reply) == 'table' and reply.err end

-- A member that the request cannot name, since it is the request's hash.
local filler
local function getFiller()
  filler = filler or redis.sha1hex(ARGV[1])
  return filler
end

-- sketch gives SHADOW the key's type and expiry and the named members, at a cost
-- that does not depend on the key's size. Long values are left out unless whole.
local function sketch(key, members, whole)
  local kind = redis.call('TYPE', key).ok
  if kind == 'none' then
    return
  elseif kind == 'string' then
    local long = redis.call('STRLEN', key) > LONGEST_NUMBER
    redis.call('SET', SHADOW, long and 'x' or redis.call('GET', key))
  elseif kind == 'hash' then
    redis.call('HSET', SHADOW, getFiller(), '')
    for _, field in ipairs(members) do
      local long = not whole and redis.call('HSTRLEN', key, field) > LONGEST_NUMBER
      local value = long and 'x' or redis.call('HGET', key, field)
      if value then redis.call('HSET', SHADOW, field, value) end
    end
  elseif kind == 'set' then
    redis.call('SADD', SHADOW, getFiller())
    for _, member in ipairs(members) do
      if redis.call('SISMEMBER', key, member) == 1 then redis.call('SADD', SHADOW, member) end
    end
  elseif kind == 'zset' then
    redis.call('ZADD', SHADOW, 0, getFiller())
    for _, member in ipairs(members) do
      local score = redis.call('ZSCORE', key, member)
      if score then redis.call('ZADD', SHADOW, score, member) end
    end
  elseif kind == 'list' then
    redis.call('RPUSH', SHADOW, getFiller())
  elseif kind == 'stream' then
    redis.call('XADD', SHADOW, 'MAXLEN', 0, '0-1', 'x', 'x')
    local info = redis.call('XINFO', 'STREAM', key)
    for i = 1, #info, 2 do
      if info[i] == 'last-generated-id' then redis.call('XSETID', SHADOW, info[i + 1]) end
    end
  else
    error({err = 'ERR a key of type ' .. kind .. ' is not supported'})
  end
  local expiry = redis.call('PEXPIRETIME', key)
  if expiry > 0 then redis.call('PEXPIREAT', SHADOW, integer(expiry)) end
end

-- rehearse seeds SHADOW, runs an entry's first writes on it, and returns what
-- look then sees, or nil and an error. So Redis itself judges types, syntax and
-- overflow. SHADOW is gone before any client runs, and reaches no log or replica.
local function rehearse(entry, writes, seed, look)
  redis.set_repl(redis.REPL_NONE)
  redis.call('UNLINK', SHADOW)
  local ok, seen = pcall(function()
    seed()
    for i = 1, writes do
      local err = failure(run(SHADOW, entry[WRITES][i]))
      if err then error({err = entry[WRITES][i][1] .. ': ' .. err}) end
    end
    return look()
  end)
  redis.call('UNLINK', SHADOW)
  redis.set_repl(redis.REPL_ALL)
  if ok then return seen end
  return nil, failure(seen) or tostring(seen)
end

local function shadowExpiry() return redis.call('PEXPIRETIME', SHADOW) end

-- check returns the expiry that an entry's writes would leave, or nil and why
-- one of them would fail.
local function check(entry, longestString)
  local key = entry[NAME]
  for _, write in ipairs(entry[WRITES]) do
    if not redis.acl_check_cmd(write[1], key, unpack(write, 2)) then
      return nil, write[1] .. ': NOPERM the user may not run this command on this key'
    end
  end
  return rehearse(entry, #entry[WRITES], function()
    if entry[APPENDED] > 0 and redis.call('TYPE', key).ok == 'string' and
        redis.call('STRLEN', key) + entry[APPENDED] > longestString then
      error({err = 'APPEND: ERR the string would be longer than proto-max-bulk-len'})
    end
    sketch(key, entry[COUNTERS], false)
  end, shadowExpiry)
end

-- apply runs writes that check has passed, and returns an error if one fails all the same.
local function apply(entry)
  for _, write in ipairs(entry[WRITES]) do
    local err = failure(run(entry[NAME], write))
    if err then return write[1] .. ': ' .. err end
  end
end
