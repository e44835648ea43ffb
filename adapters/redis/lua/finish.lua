-- ARGV: XID, 'commit' or 'rollback', the database's identity and the branch's
-- number (each may be empty), the longest string.
--
-- The intent is removed in the step that applies it, so it is applied once.

local xid, commit, server = ARGV[1], ARGV[2] == 'commit', ARGV[3]

if server ~= '' and redis.call('GET', ID) ~= server then return {'elsewhere'} end

local damage = redis.call('HGET', DAMAGED, xid)
if damage then
  damage = cmsgpack.unpack(damage)
  if commit or damage[1] == 'mixed' then return damage end
  redis.call('HDEL', DAMAGED, xid) -- nothing was applied, as a rollback wants
  return {'ok'}
end

-- COMMITTED is a ring with a slot for each branch's number, which a commit marks.
-- The mark comes from the XID, since a server that loses its last writes gives
-- their numbers out again.
local SLOTS, MARK = 1048576, struct.pack('>I4', tonumber(redis.sha1hex(xid):sub(1, 8), 16))

-- slot returns the offset of a branch's slot, unless a later branch has it.
local function slot(number)
  number = tonumber(number)
  if number and tonumber(redis.call('GET', COUNT) or 0) - number < SLOTS then return number % SLOTS * #MARK end
end

request = redis.call('HGET', PREPARED, xid) or redis.call('HGET', READING, xid)
if not request then
  local at = slot(ARGV[4])
  if not at then return {'missing'} end
  return {redis.call('GETRANGE', COMMITTED, at, at + #MARK - 1) == MARK and 'was committed' or 'was rolled back'}
end

local refusal = forbidden()
if refusal then return refusal end

local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end

local function lapsed(entry)
  return entry[FATE] == 'lapse' and redis.call('EXISTS', entry[NAME]) == 0 and now() >= tonumber(entry[EXPIRY])
end

local function pinned(entry) return entry[FATE] == 'pin' and redis.call('PEXPIRETIME', entry[NAME]) == PINNED end

local MILLISECONDS = {EXPIRE = 1000, PEXPIRE = 1, EXPIREAT = 1000, PEXPIREAT = 1}

-- unpinned makes GT and LT compare with a key's own expiry, and not with its pin.
local function unpinned(entry, write)
  local unit, options = MILLISECONDS[write[1]], nil
  if unit then options = table.concat(write, ' ', 3):upper() end
  if not unit or not options:find('[GL]T') or not pinned(entry) then return write end
  local later = write[2] * unit + (write[1]:find('AT$') and 0 or now()) - entry[EXPIRY]
  if (options:find('GT') and later or -later) > 0 then return {write[1], write[2]} end
end

-- A client outside tmd may have changed a key. Any other obstacle may pass, so
-- all is checked before anything is applied.
local number, entries = cmsgpack.unpack(request)
local possible, lost = {}, {}
for _, entry in ipairs(entries) do
  if commit and #entry[WRITES] > 0 and not lapsed(entry) then
    local _, err, passing = check(entry, tonumber(ARGV[5]))
    if passing then return {'failed', entry[NAME], err} end
    if err then lost[#lost + 1] = {entry[NAME], err} else possible[#possible + 1] = entry end
  end
end

local result, at = {'ok'}, slot(number)
redis.call('HDEL', number == '' and READING or PREPARED, xid)
for _, entry in ipairs(possible) do
  local err = apply(entry, unpinned)
  if err then lost[#lost + 1] = {entry[NAME], err} end
end
for _, entry in ipairs(entries) do
  if pinned(entry) then redis.call('PEXPIREAT', entry[NAME], entry[EXPIRY]) end
  redis.call('HDEL', LOCK .. entry[NAME], xid)
  result[#result + 1] = entry[NAME]
end

if #lost > 0 then
  result = {#possible > 0 and 'mixed' or 'impossible', lost[1][1], lost[1][2], tostring(#lost)}
  redis.call('HSET', DAMAGED, xid, cmsgpack.pack(result))
elseif commit and at then
  redis.call('SETRANGE', COMMITTED, at, MARK)
end
return result
