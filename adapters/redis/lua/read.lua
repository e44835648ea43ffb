-- ARGV: entries with one read each, the largest result in bytes.

local results, size = {'ok'}, 0
for _, entry in ipairs(cmsgpack.unpack(ARGV[1])) do
  local read = entry[READS][1]
  local reply, err = answer(entry, read)
  if err then return {'failed', entry[NAME], err} end
  size = size + #cmsgpack.pack(reply)
  if size > tonumber(ARGV[2]) then return {'large'} end
  results[#results + 1] = {digest(entry, read, reply), reply}
end
return results
