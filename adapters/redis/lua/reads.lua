-- Reading, and the digests by which a read is validated.

local COMMAND, REPLACED, AFTER, MEMBERS, COMPARE, DIGEST = 1, 2, 3, 4, 5, 6

-- The most members that a read may copy in order to see its branch's writes.
local LARGEST_COPY = 100000
local LENGTH = {hash = 'HLEN', set = 'SCARD', zset = 'ZCARD', list = 'LLEN', stream = 'XLEN'}

-- steps counts the members copied and the writes rehearsed for reads.
local steps = 0

local function copy(key)
  local kind = redis.call('TYPE', key).ok
  local length = LENGTH[kind]
  local members = length and redis.call(length, key) or 0
  if members > LARGEST_COPY then
    return 'the key has over ' .. LARGEST_COPY .. ' members, which is too many to show with ' ..
      'the writes of this transaction; read it before writing it'
  end
  steps = steps + members + (kind == 'string' and math.floor(redis.call('STRLEN', key) / 256) or 0)
  redis.call('COPY', key, SHADOW)
end

-- answer returns a read's reply as it would be after the writes before it.
local function answer(entry, read)
  local key, command = entry[NAME], read[COMMAND]
  local reply, err
  if read[AFTER] == 0 then
    reply = run(key, command)
  else
    local first = math.max(1, read[REPLACED])
    for i = first, read[AFTER] do
      local bytes = 0
      for _, word in ipairs(entry[WRITES][i]) do bytes = bytes + #word end
      steps = steps + 1 + math.floor(bytes / 256)
    end
    reply, err = rehearse(entry, first, read[AFTER], function()
      if read[REPLACED] > 0 then return end
      if #read[MEMBERS] == 0 then return copy(key) end
      return sketch(key, read[MEMBERS], true)
    end, function() return run(SHADOW, command) end)
  end
  if failure(reply) then return nil, command[1] .. ': ' .. reply.err end
  if type(reply) == 'number' and reply >= 2 ^ 53 then return nil, command[1] .. ': the reply is too large a number to pass exactly' end
  return reply, err
end

local function digest(entry, read, reply)
  local compare = read[COMPARE]
  if compare == 'expiry' then
    reply = {redis.call('PEXPIRETIME', entry[NAME]), math.min(reply, 0)}
  elseif compare == 'members' or compare == 'pairs' then
    -- Their order can change while the key does not.
    local step, sums = compare == 'pairs' and 2 or 1, {}
    for i = 1, #reply, step do
      sums[#sums + 1] = redis.sha1hex(cmsgpack.pack(reply[i], reply[i + step - 1]))
    end
    table.sort(sums)
    reply = sums
  end
  return redis.sha1hex(cmsgpack.pack(reply))
end
