-- ARGV: entries, XID, start in microseconds, 'prepare' or 'commit' (in one phase),
-- an identity for a database that has none, the longest string.
--
-- A script that fails keeps its earlier writes, so nothing that lasts is written
-- before the last check.

local entries, xid, started = cmsgpack.unpack(ARGV[1]), ARGV[2], tonumber(ARGV[3])
local onePhase, longestString = ARGV[4] == 'commit', tonumber(ARGV[6])

-- A waiter asks again well within this time, or has given up.
local CLAIM_MS = 300

local stored = redis.call('HGET', PREPARED, xid) or redis.call('HGET', READING, xid)
if stored then return {'ok', redis.call('GET', ID), (cmsgpack.unpack(stored))} end

local refusal = forbidden()
if refusal then return refusal end

local transaction = xid:match('^.*:')

-- blocker returns the oldest branch whose lock is in an entry's way, its start,
-- and whether it is of the same transaction and so will never let go first.
local function blocker(entry)
  local locks = redis.call('HGETALL', LOCK .. entry[NAME])
  local oldest, since
  for i = 1, #locks, 2 do
    local holder, mode, at = locks[i], locks[i + 1]:sub(1, 1), tonumber(locks[i + 1]:sub(2))
    if redis.call('HEXISTS', PREPARED, holder) + redis.call('HEXISTS', READING, holder) == 0 then
      redis.call('HDEL', LOCK .. entry[NAME], holder) -- its branch was removed by hand
    elseif mode == 'w' or #entry[WRITES] > 0 then
      if holder:sub(1, #transaction) == transaction then return holder, at, true end
      if not since or at < since then oldest, since = holder, at end
    end
  end
  return oldest, since
end

-- The oldest waiter for a key claims the next turn, so that it cannot starve.
local wait, waitSince, claims = nil, nil, {}
for _, entry in ipairs(entries) do
  local key = entry[NAME]
  local holder, since, sibling = blocker(entry)
  if sibling then return {'sibling', key} end
  local claimedAt, claimant = (redis.call('GET', NEXT .. key) or ''):match('^(%S+) (.*)$')
  if claimant and claimant ~= xid and tonumber(claimedAt) <= started then
    if not holder then holder, since = claimant, tonumber(claimedAt) end
  elseif holder or claimant == xid then
    claims[#claims + 1] = NEXT .. key
  end
  if holder and (not wait or since < waitSince) then
    wait, waitSince = {since <= started and 'younger' or 'older', key, holder}, since
  end
end
redis.set_repl(redis.REPL_NONE)
for _, claim in ipairs(claims) do
  if wait then redis.call('SET', claim, ARGV[3] .. ' ' .. xid, 'PX', CLAIM_MS) else redis.call('UNLINK', claim) end
end
redis.set_repl(redis.REPL_ALL)
if wait then return wait end

for _, entry in ipairs(entries) do
  for _, read in ipairs(entry[READS]) do
    local reply, err = answer(entry, read)
    if err or digest(entry, read, reply) ~= read[DIGEST] then return {'stale', entry[NAME]} end
  end
end

-- fate says what to do about a key that may expire before phase two:
--   lapse  the writes would expire with it, so they are dropped with it
--   pin    they outlive it and depend on it, so it must not expire meanwhile
--   none   they hold for a missing key too
local function fate(entry, before, after)
  local replaces = entry[REPLACES] == 1
  if before < 0 or before >= PINNED then return 'none' end
  if not replaces and entry[RENEWS] == 0 and after ~= -1 and after <= before then return 'lapse' end
  if #entry[READS] > 0 and not replaces then return 'pin' end
  return rehearse(entry, 1, #entry[WRITES], nothing, shadowExpiry) and 'none' or 'pin'
end

local writes = false
for _, entry in ipairs(entries) do
  entry[EXPIRY], entry[FATE] = '', 'none'
  if #entry[WRITES] > 0 then
    writes = true
    local after, err = check(entry, longestString)
    if err then return {'failed', entry[NAME], err} end
    local before = redis.call('PEXPIRETIME', entry[NAME])
    entry[EXPIRY], entry[FATE] = integer(before), fate(entry, before, after)
  end
  entry[READS] = {}
end

if onePhase then
  for _, entry in ipairs(entries) do
    local err = apply(entry)
    if err then return {'broken', entry[NAME], err} end
  end
  return {'ok', '', ''}
end

local number = ''
redis.call('SET', ID, ARGV[5], 'NX')
if writes then number = integer(redis.call('INCR', COUNT)) end
-- The branch comes before its locks, so that whatever is written can be found.
redis.call('HSET', writes and PREPARED or READING, xid, cmsgpack.pack(number, entries))
for _, entry in ipairs(entries) do
  redis.call('HSET', LOCK .. entry[NAME], xid, (#entry[WRITES] > 0 and 'w' or 'r') .. ARGV[3])
  if entry[FATE] == 'pin' then redis.call('PEXPIREAT', entry[NAME], integer(PINNED)) end
end
return {'ok', redis.call('GET', ID), number}
