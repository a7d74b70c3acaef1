-- One transaction on a family: the twin of backends/engine.py. Follows bucket.lua and state.lua.
--
-- KEYS[1]  the family's state, a JSON string
-- KEYS[2]  its reservation records, a sorted set of ids scored by the stamp of their grant
-- ARGV[1]  a Batch (backends/protocol.py) as JSON
-- ARGV[2]  seconds for which idle state is kept
-- Reply    a Reply as JSON, or only the stored format's number if that is newer than this script

local ID, AMOUNTS, WAITED, HOLD = 1, 2, 3, 4
local TICK, NONE = 1e-6, {}

local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
local batch = cjson.decode(ARGV[1])
local rules, lifetime = batch.plan[2], batch.plan[3]
local refunds, charges, takes = batch.refunds or NONE, batch.charges or NONE, batch.takes or NONE
local state = decode_state(redis.call('GET', KEYS[1]))
if state.format > FORMAT then return format('%d', state.format) end

local previous_stamp = state.stamp
local stamp = max(now, previous_stamp + TICK)
local buckets, records = {}, {}
local created, missing, levels, added, removed = {}, {}, {}, {}, {}

local function recognise(born, seen_stamp)
  if state.born == born and state.stamp >= seen_stamp then return true end
  if batch.restore and state.born == born then state.born = max(now, seen_stamp + TICK) end
  return batch.restore ~= nil
end

local function advance()
  state.stamp = stamp
  if state.born == 0 then state.born = stamp end
  for i, rule in ipairs(rules) do
    local name = rule[NAME]
    if not state.buckets[name] then
      state.buckets[name] = { rule[LIMIT], now, stamp, rule[LIMIT], 0, 0 }
      created[#created + 1] = name
    end
    buckets[i] = state.buckets[name]
    refill(buckets[i], rule, now, stamp)
  end
end

local function adjust()
  for i, known in ipairs(batch.restore or NONE) do
    local bucket, level, override, override_at = buckets[i], unpack(known)
    if override_at > bucket[OVERRIDE_AT] then bucket[OVERRIDE], bucket[OVERRIDE_AT] = override, override_at end
    bucket[LEVEL] = min(bucket[LEVEL], level)
  end
  for _, override in ipairs(batch.overrides or NONE) do
    local bucket = state.buckets[override[1]]
    if bucket then bucket[OVERRIDE], bucket[OVERRIDE_AT] = override[2], stamp end
  end
  for i, rule in ipairs(rules) do refill(buckets[i], rule, now, stamp) end
end

local function load_records()
  local ids = {}
  for _, parts in ipairs({ refunds, charges, takes }) do
    for _, part in ipairs(parts) do ids[#ids + 1] = part[ID] end
  end
  if #ids == 0 then return end
  local stamps = redis.call('ZMSCORE', KEYS[2], unpack(ids))
  for i, id in ipairs(ids) do records[id] = tonumber(stamps[i]) end
end

local function trace()
  if not batch.trace then return end
  local row = {}
  for i, bucket in ipairs(buckets) do row[i] = bucket[LEVEL] end
  levels[#levels + 1] = encode_list(row, exact)
end

local function give_back(refund)
  local id = refund[ID]
  local granted = records[id]
  if granted then records[id], removed[#removed + 1] = nil, id end
  if not granted or granted < now - lifetime then
    missing[#missing + 1] = id
  else
    for i, unused in ipairs(refund[AMOUNTS]) do settle(buckets[i], rules[i], unused, granted, now, stamp) end
  end
  trace()
end

local function grant(take)
  if not records[take[ID]] then
    for i, amount in ipairs(take[AMOUNTS]) do draw(buckets[i], rules[i], amount, now) end
    records[take[ID]], added[#added + 1] = stamp, take[ID]
  end
  trace()
end

local function wait_for(take, since)
  local wait = 0
  for i, rule in ipairs(rules) do
    local need = take[AMOUNTS][i]
    for worker, ticket in pairs(state.tickets) do
      if ticket[SINCE] < since or (ticket[SINCE] == since and worker < batch.worker) then
        need = need + (ticket[NEEDS][rule[NAME]] or 0)
      end
    end
    wait = max(wait, seconds_until(buckets[i], rule, need, now))
  end
  return wait
end

local function hold_place(take, since)
  local needs = {}
  for i, amount in ipairs(take[AMOUNTS]) do
    if amount > limit_of(buckets[i]) then return end
    needs[rules[i][NAME]] = amount
  end
  state.tickets[batch.worker] = { take[ID], since, now + take[HOLD], needs }
end

-- Returns how many takes were granted, and the wait of the next.
local function admit()
  local held = state.tickets[batch.worker]
  for worker, ticket in pairs(state.tickets) do
    if worker == batch.worker or ticket[EXPIRES] <= now then state.tickets[worker] = nil end
  end
  for i, take in ipairs(takes) do
    if not records[take[ID]] then
      local since = held and held[REQUEST] == take[ID] and held[SINCE] or now - take[WAITED]
      local wait = wait_for(take, since)
      if wait > 0 then
        if take[HOLD] > 0 then hold_place(take, since) end
        return i - 1, wait
      end
    end
    grant(take)
  end
  return #takes, 0
end

-- SET comes first: a server that is read-only or out of memory refuses it, and then nothing is written.
local function save(encoded)
  local keep = tonumber(ARGV[2])
  for i, bucket in ipairs(buckets) do
    keep = max(keep, seconds_until(bucket, rules[i], limit_of(bucket), now) + 1)
  end
  redis.call('SET', KEYS[1], encoded, 'EX', format('%d', min(keep, 1e9)))
  if #removed > 0 then redis.call('ZREM', KEYS[2], unpack(removed)) end
  if #added > 0 then
    local score, members = exact(stamp), {}
    for i, id in ipairs(added) do members[2 * i - 1], members[2 * i] = score, id end
    redis.call('ZADD', KEYS[2], unpack(members))
    redis.call('EXPIRE', KEYS[2], format('%d', min(lifetime + 1, 1e9)))
  end
  if math.floor(stamp) > previous_stamp then -- Once a second is enough.
    redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', '(' .. exact(now - lifetime))
  end
end

if batch.seen and not recognise(unpack(batch.seen)) then
  return format('{"now":%.17g,"stale":true,"state":', now) .. encode_state(state) .. '}'
end
advance()
if batch.restore or batch.overrides then adjust() end
load_records()
trace()
for _, refund in ipairs(refunds) do give_back(refund) end
for _, charge in ipairs(charges) do grant(charge) end
local granted, wait = admit()
local encoded = encode_state(state)
save(encoded)

local reply = format('{"now":%.17g,"granted":%d,"wait":%.17g,"state":', now, granted, wait) .. encoded
if #missing > 0 then reply = reply .. ',"missing":' .. encode_list(missing, quoted) end
if #created > 0 then reply = reply .. ',"created":' .. encode_list(created, quoted) end
if #levels > 0 then reply = reply .. ',"levels":[' .. concat(levels, ',') .. ']' end
return reply .. '}'
