local kind, id = unpack(ARGV)
local now, expect = unpack(ARGV, 6)

local revision = live_revision(kind, id, now)
if not revision or (expect ~= 'anything' and expect ~= revision) then
  return false
end
local row = read(kind, id)
-- The first write frees memory, so a Redis that is full lets the whole script run.
delete(kind, id)
announce(unpack(ARGV))
return row
