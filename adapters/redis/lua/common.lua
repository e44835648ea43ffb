-- What every script begins with. Users' text arrives only in ARGV.
-- docs/formats.md has the keys, and plan.go the layout of an entry.

local ID, COUNT, COMMITTED = 'tmd1:id', 'tmd1:count', 'tmd1:committed'
local PREPARED, READING, DAMAGED = 'tmd1:prepared', 'tmd1:reading', 'tmd1:damaged'
local LOCK, NEXT, SHADOW = 'tmd1:lock:', 'tmd1:next:', 'tmd1:shadow'

-- No longer string is a number to Redis.
local LONGEST_NUMBER = 5120
-- The expiry of a key that must last until phase two: the year 9999.
local PINNED = 253402300799000

local NAME, WRITES, COUNTERS, REPLACES, RENEWS, APPENDED, READS, EXPIRY, FATE = 1, 2, 3, 4, 5, 6, 7, 8, 9

local function integer(n) return string.format('%.0f', n) end

local function run(key, command) return redis.pcall(command[1], key, unpack(command, 2)) end

local function failure(reply) return type(reply) == 'table' and reply.err end

-- A member that the request cannot name, since it is the request's hash.
local request, filler = ARGV[1], nil
local function getFiller()
  filler = filler or redis.sha1hex(request)
  return filler
end

-- sketch gives SHADOW the key's type and expiry and the named members, at a cost
-- that does not depend on the key's size. Long values are left out unless whole.
-- It returns an error for a type that it does not know.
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
    return 'a key of type ' .. kind .. ' is not supported'
  end
  local expiry = redis.call('PEXPIRETIME', key)
  if expiry > 0 then redis.call('PEXPIREAT', SHADOW, integer(math.min(expiry, PINNED))) end
end

-- rehearse seeds SHADOW, runs an entry's writes from first to last on it, and
-- returns what look then sees. So Redis itself judges types, syntax and overflow.
-- Otherwise it returns nil, an error, and whether the fault is not the data's.
-- SHADOW is gone before any client runs, and reaches no log or replica.
local function rehearse(entry, first, last, seed, look)
  redis.set_repl(redis.REPL_NONE)
  redis.call('UNLINK', SHADOW)
  local ok, seen, err = pcall(function()
    local refusal = seed()
    if refusal then return nil, refusal end
    for i = first, last do
      local fault = failure(run(SHADOW, entry[WRITES][i]))
      if fault then return nil, entry[WRITES][i][1] .. ': ' .. fault end
    end
    return look()
  end)
  redis.call('UNLINK', SHADOW)
  redis.set_repl(redis.REPL_ALL)
  if ok then return seen, err end
  return nil, failure(seen) or tostring(seen), true
end

local function nothing() end

local function shadowExpiry() return redis.call('PEXPIRETIME', SHADOW) end

local function denial(name, key, ...)
  if not redis.acl_check_cmd(name, key, ...) then return name .. ': NOPERM the user may not run this command on this key' end
end

-- forbidden returns a verdict if the user's rights would stop a script after its
-- first lasting write, where a commit could be left half done or done twice.
local function forbidden()
  for _, command in ipairs({
    {'SET', ID, ''}, {'GET', ID}, {'INCR', COUNT}, {'SETRANGE', COMMITTED, '0', ''}, {'GETRANGE', COMMITTED, '0', '0'},
    {'HSET', PREPARED, '', ''}, {'HDEL', PREPARED, ''}, {'HSET', LOCK, '', ''}, {'HDEL', LOCK, ''}, {'HSET', DAMAGED, '', ''},
    {'EXISTS', SHADOW}, {'UNLINK', SHADOW}, {'PEXPIRETIME', SHADOW}, {'PEXPIREAT', SHADOW, '0'}, {'TIME', ''},
  }) do
    local err = denial(unpack(command))
    if err then return {'failed', command[2], err} end
  end
end

-- check returns the expiry that an entry's writes would leave, or fails as rehearse does.
local function check(entry, longestString)
  local key = entry[NAME]
  for _, write in ipairs(entry[WRITES]) do
    local err = denial(write[1], key, unpack(write, 2))
    if err then return nil, err, true end
  end
  return rehearse(entry, 1, #entry[WRITES], function()
    if entry[APPENDED] > 0 and redis.call('TYPE', key).ok == 'string' and
        redis.call('STRLEN', key) + entry[APPENDED] > longestString then
      return 'APPEND: ERR the string would be longer than proto-max-bulk-len'
    end
    return sketch(key, entry[COUNTERS], false)
  end, shadowExpiry)
end

-- apply runs writes that check has passed, and returns an error if one fails all
-- the same. If given, amend returns what to run in place of a write, or nil.
local function apply(entry, amend)
  for _, write in ipairs(entry[WRITES]) do
    if amend then write = amend(entry, write) end
    local err = write and failure(run(entry[NAME], write))
    if err then return write[1] .. ': ' .. err end
  end
end
