-- ARGV: XID, 'commit' or 'rollback', the database's identity and the branch's
-- number (each may be empty), the longest string.
--
-- The intent is removed in the step that applies it, so it is applied once.

local xid, commit, server = ARGV[1], ARGV[2] == 'commit', ARGV[3]

if server ~= '' and redis.call('GET', ID) ~= server then return {'elsewhere'} end

local damage = redis.call('HGET', DAMAGED, xid)
if damage then return cmsgpack.unpack(damage) end

-- bit returns where a branch's commit is noted, unless a later one has that place.
local function bit(number)
  number = tonumber(number)
  if number and tonumber(redis.call('GET', COUNT) or 0) - number < RING then return number % RING end
end

local stored = redis.call('HGET', PREPARED, xid) or redis.call('HGET', READING, xid)
if not stored then
  local at = bit(ARGV[4])
  if not at then return {'missing'} end
  return {redis.call('GETBIT', COMMITTED, at) == 1 and 'was committed' or 'was rolled back'}
end

local function lapsed(entry)
  if entry[FATE] ~= 'lapse' or redis.call('EXISTS', entry[NAME]) == 1 then return false end
  local now = redis.call('TIME')
  return now[1] * 1000 + now[2] / 1000 >= tonumber(entry[EXPIRY])
end

local number, entries = cmsgpack.unpack(stored)
local result, lost, applied = {'ok'}, {}, false
for _, entry in ipairs(entries) do
  local key = entry[NAME]
  if commit and #entry[WRITES] > 0 and not lapsed(entry) then
    -- A client outside tmd may have changed the key.
    local possible, err = check(entry, tonumber(ARGV[5]))
    if possible then applied, err = true, apply(entry) end
    if err then lost[#lost + 1] = {key, err} end
  end
  if entry[FATE] == 'pin' and redis.call('PEXPIRETIME', key) == PINNED then redis.call('PEXPIREAT', key, entry[EXPIRY]) end
  redis.call('HDEL', LOCK .. key, xid)
  result[#result + 1] = key
end
redis.call('HDEL', number == '' and READING or PREPARED, xid)

if #lost > 0 then
  result = {applied and 'mixed' or 'impossible', lost[1][1], lost[1][2], tostring(#lost)}
  redis.call('HSET', DAMAGED, xid, cmsgpack.pack(result))
elseif commit and bit(number) then
  redis.call('SETBIT', COMMITTED, bit(number), 1)
end
return result
