-- Read one family without changing it.
--
-- KEYS   as in apply.lua
-- Reply  {seconds, microseconds, calls in flight, the state or ""}

local time = redis.call('TIME')
return { time[1], time[2], redis.call('ZCARD', KEYS[2]), redis.call('GET', KEYS[1]) or '' }
