-- ARGV: entries with one read each, the largest result in bytes.
-- The reply has the steps that validating these reads will take, then each one's digest and reply.

local results, size = {'ok', 0}, 0
for _, entry in ipairs(cmsgpack.unpack(ARGV[1])) do
  local read = entry[READS][1]
  local reply, err = answer(entry, read)
  if err then return {'failed', entry[NAME], err} end
  size = size + #cmsgpack.pack(reply)
  if size > tonumber(ARGV[2]) then return {'large'} end
  steps = steps + (type(reply) == 'table' and #reply or 0)
  results[#results + 1] = {digest(entry, read, reply), reply}
end
results[2] = steps + math.floor(size / 256)
return results
