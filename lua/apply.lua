-- One transaction on a family: the twin of backends/engine.py. Follows bucket.lua.
--
-- KEYS[1]  the family's state, a FamilyState (backends/state.py) in MessagePack
-- KEYS[2]  its reservation records, a sorted set of ids scored by the stamp of their grant
-- ARGV[1]  a Batch (backends/protocol.py) as JSON
-- ARGV[2]  seconds for which idle state is kept
-- Reply    {the state as stored, the rest of a Reply in MessagePack}
--          or only the stored format's number, if that is newer than this script

local FORMAT, TICK, LONGEST, NONE = 1, 1e-6, 999999999, {}
local ID, AMOUNTS, WAITED, HOLD = 1, 2, 3, 4
local REQUEST, SINCE, EXPIRES, NEEDS = 1, 2, 3, 4

-- Redis's cjson keeps 14 digits, too few for a time in microseconds. fakeredis has no cmsgpack, but
-- its cjson is exact.
local encode, decode = cjson.encode, cjson.decode
if rawget(_G, 'cmsgpack') then encode, decode = cmsgpack.pack, cmsgpack.unpack end

local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
local batch = cjson.decode(ARGV[1])
local rules, lifetime = batch.plan[2], batch.plan[3]
local refunds, charges, takes = batch.refunds or NONE, batch.charges or NONE, batch.takes or NONE
local stored = redis.call('GET', KEYS[1])
local state = stored and decode(stored) or { format = FORMAT, born = 0, stamp = 0 }
if state.format > FORMAT then return state.format end

local previous_stamp = state.stamp
local stamp = max(now, previous_stamp + TICK)
local tickets, buckets, records, reply = state.tickets or NONE, {}, {}, { now = now }
local added, removed

-- Lists are made on first use: most calls need few of them, and neither encoding can tell an empty
-- list from an empty map.
local function append(list, item)
  if not list then return { item } end
  list[#list + 1] = item
  return list
end

local function recognise(born, seen_stamp)
  if state.born == born and state.stamp >= seen_stamp then return true end
  if batch.restore and state.born == born then state.born = max(now, seen_stamp + TICK) end
  return batch.restore ~= nil
end

local function advance()
  state.stamp = stamp
  if state.born == 0 then state.born = stamp end
  for i = 1, #rules do
    local rule, name = rules[i], rules[i][NAME]
    state.buckets = state.buckets or {}
    if not state.buckets[name] then
      state.buckets[name] = { rule[LIMIT], now, stamp, rule[LIMIT], 0, 0 }
      reply.created = append(reply.created, name)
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
    local bucket = (state.buckets or NONE)[override[1]]
    if bucket then bucket[OVERRIDE], bucket[OVERRIDE_AT] = override[2], stamp end
  end
  for i, rule in ipairs(rules) do refill(buckets[i], rule, now, stamp) end
end

local function load_records()
  local ids
  for i = 1, #refunds do ids = append(ids, refunds[i][ID]) end
  for i = 1, #charges do ids = append(ids, charges[i][ID]) end
  for i = 1, #takes do ids = append(ids, takes[i][ID]) end
  if not ids then return end
  local stamps = redis.call('ZMSCORE', KEYS[2], unpack(ids))
  for i, id in ipairs(ids) do records[id] = tonumber(stamps[i]) end
end

local function trace()
  if not batch.trace then return end
  local row = {}
  for i, bucket in ipairs(buckets) do row[i] = bucket[LEVEL] end
  reply.levels = append(reply.levels, row)
end

local function give_back(refund)
  local id = refund[ID]
  local granted = records[id]
  if granted then records[id], removed = nil, append(removed, id) end
  if not granted or granted < now - lifetime then
    reply.missing = append(reply.missing, id)
  else
    for i = 1, #rules do settle(buckets[i], rules[i], refund[AMOUNTS][i], granted, now, stamp) end
  end
  trace()
end

local function grant(take)
  if not records[take[ID]] then
    for i = 1, #rules do draw(buckets[i], rules[i], take[AMOUNTS][i], now) end
    records[take[ID]], added = stamp, append(append(added, stamp), take[ID])
  end
  trace()
end

local function wait_for(take, since)
  local wait = 0
  for i = 1, #rules do
    local rule, need = rules[i], take[AMOUNTS][i]
    for worker, ticket in pairs(tickets) do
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
  if tickets == NONE then tickets = {} end
  tickets[batch.worker] = { take[ID], since, now + take[HOLD], needs }
end

local function admit()
  local held = tickets[batch.worker]
  for worker, ticket in pairs(tickets) do
    if worker == batch.worker or ticket[EXPIRES] <= now then tickets[worker] = nil end
  end
  for i, take in ipairs(takes) do
    if not records[take[ID]] then
      local since = held and held[REQUEST] == take[ID] and held[SINCE] or now - take[WAITED]
      local wait = wait_for(take, since)
      if wait > 0 then
        if take[HOLD] > 0 then hold_place(take, since) end
        reply.wait = wait
        return
      end
    end
    grant(take)
    reply.granted = i
  end
end

-- SET comes first: a server that is read-only or out of memory refuses it, and then nothing is written.
local function save()
  local keep = tonumber(ARGV[2])
  for i = 1, #rules do -- Expiry must not refill a bucket sooner than time does.
    local until_full = seconds_until(buckets[i], rules[i], limit_of(buckets[i]), now)
    if until_full > keep then keep = until_full end
  end
  state.tickets = next(tickets) and tickets
  stored = encode(state)
  redis.call('SET', KEYS[1], stored, 'EX', math.ceil(min(keep, LONGEST)))
  if removed then redis.call('ZREM', KEYS[2], unpack(removed)) end
  if added then
    redis.call('ZADD', KEYS[2], unpack(added))
    redis.call('EXPIRE', KEYS[2], math.ceil(min(lifetime, LONGEST)))
  end
  if math.floor(stamp) > previous_stamp then -- Once a second is enough.
    redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', now - lifetime)
  end
end

if batch.seen and not recognise(unpack(batch.seen)) then
  return { stored or encode(state), encode({ now = now, stale = true }) }
end
advance()
if batch.restore or batch.overrides then adjust() end
load_records()
trace()
for i = 1, #refunds do give_back(refunds[i]) end
for i = 1, #charges do grant(charges[i]) end
admit()
save()
return { stored, encode(reply) }
