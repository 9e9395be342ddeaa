local now, limit = unpack(ARGV)

local expired = redis.call('ZRANGEBYSCORE', prefix .. 'expiries', '-inf', now, 'LIMIT', 0, limit)
for _, name in ipairs(expired) do
  delete(string.match(name, '(%S+) (%S+)'))
end
return #expired
