-- One transaction on a family: the twin of backends/engine.py. Follows bucket.lua and adjust.lua.
--
-- KEYS[1]  the family's state, a FamilyState (backends/state.py) in MessagePack
-- KEYS[2]  its reservation records, a sorted set of ids scored by the stamp of their grant
-- ARGV[1]  a Batch (backends/protocol.py) as JSON
-- ARGV[2]  seconds for which idle state is kept
-- Reply    {the state as stored, the rest of a Reply in MessagePack}
--          or only the stored format's number, if that is newer than this script

local FORMAT, TICK, LEASE_SECONDS, SLOT_WAIT, LONGEST = 1, 1e-6, 6, 0.05, 999999999
local ID, AMOUNTS, WAITED, HOLD, PRIORITY = 1, 2, 3, 4, 5
local REQUEST, SINCE, EXPIRES, RANK, NEEDS = 1, 2, 3, 4, 5
local CALLS, LEASE_EXPIRES = 1, 2

-- Redis's cjson keeps 14 digits, too few for a time in microseconds. fakeredis has no cmsgpack, but
-- its cjson is exact.
local encode, decode = cjson.encode, cjson.decode
if rawget(_G, 'cmsgpack') then encode, decode = cmsgpack.pack, cmsgpack.unpack end

local time = redis.call('TIME')
local now = time[1] + time[2] / 1e6
local batch = cjson.decode(ARGV[1])
local _, rules, lifetime, concurrency = unpack(batch.plan)
local refunds, charges, takes = batch.refunds or NONE, batch.charges or NONE, batch.takes or NONE
local stored = redis.call('GET', KEYS[1])
local state = stored and decode(stored) or { format = FORMAT, born = 0, stamp = 0 }
if state.format > FORMAT then return state.format end

local previous_stamp = state.stamp
local stamp = max(now, previous_stamp + TICK)
local tickets, buckets, records, reply = state.tickets or NONE, {}, {}, { now = now }
local in_flight, added, removed = batch.in_flight or 0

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
      state.buckets[name] = { rule[LIMIT], now, stamp, rule[LIMIT], 0, 0, 0 }
      reply.created = append(reply.created, name)
    end
    buckets[i] = state.buckets[name]
    refill(buckets[i], rule, now, stamp)
  end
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
    for i = 1, #rules do draw(buckets[i], rules[i], take[AMOUNTS][i], now, stamp) end
    records[take[ID]], added = stamp, append(append(added, stamp), take[ID])
  end
  trace()
end

local function is_ahead(ticket, worker, priority, since)
  if ticket[RANK] ~= priority then return ticket[RANK] > priority end
  return ticket[SINCE] < since or (ticket[SINCE] == since and worker < batch.worker)
end

local function wait_for(take, since)
  local wait, ahead = max((state.paused_until or 0) - now, 0), nil
  for worker, ticket in pairs(tickets) do
    if is_ahead(ticket, worker, take[PRIORITY], since) then ahead = append(ahead, ticket[NEEDS] or NONE) end
  end
  ahead = ahead or NONE
  for i = 1, #rules do
    local need = take[AMOUNTS][i]
    for j = 1, #ahead do need = need + (ahead[j][rules[i][NAME]] or 0) end
    if need > buckets[i][LEVEL] then wait = max(wait, seconds_until(buckets[i], rules[i], need, now)) end
  end
  if concurrency > 0 then
    local taken = in_flight + #ahead
    for _, lease in pairs(state.leases or NONE) do taken = taken + lease[CALLS] end
    if taken >= concurrency then wait = max(wait, SLOT_WAIT) end
  end
  return wait
end

local function hold_place(take, since)
  local needs
  for i, amount in ipairs(take[AMOUNTS]) do
    if amount > limit_of(buckets[i]) then return end
    needs = needs or {}
    needs[rules[i][NAME]] = amount
  end
  if tickets == NONE then tickets = {} end
  tickets[batch.worker] = { take[ID], since, now + take[HOLD], take[PRIORITY], needs }
end

-- The caller's own entry goes too: the batch says what it is now.
local function forget_expired(entries, expires)
  for worker, entry in pairs(entries) do
    if worker == batch.worker or entry[expires] <= now then entries[worker] = nil end
  end
end

local function admit()
  local held = tickets[batch.worker]
  if state.tickets then forget_expired(tickets, EXPIRES) end
  if state.leases then forget_expired(state.leases, LEASE_EXPIRES) end
  for i, take in ipairs(takes) do
    if not records[take[ID]] then
      local since = held and held[REQUEST] == take[ID] and held[SINCE] or now - take[WAITED]
      local wait = wait_for(take, since)
      if wait > 0 then
        if take[HOLD] > 0 then hold_place(take, since) end
        reply.wait = wait
        break
      end
    end
    grant(take)
    reply.granted, in_flight = i, in_flight + 1
    if state.outside and is_blind(buckets, rules, state.outside, now) then
      state.paused_until = max(state.paused_until or 0, now + PROBE_SECONDS)
    end
  end
  if concurrency > 0 and in_flight > 0 then
    state.leases = state.leases or {}
    state.leases[batch.worker] = { in_flight, now + LEASE_SECONDS }
  end
end

-- SET comes first: a server that is read-only or out of memory refuses it, and then nothing is written.
local function save()
  local keep = tonumber(ARGV[2])
  if state.paused_until then keep = max(keep, state.paused_until - now) end
  for i = 1, #rules do -- Expiry must not refill a bucket sooner than time does.
    local until_full = seconds_until(buckets[i], rules[i], limit_of(buckets[i]), now)
    if until_full > keep then keep = until_full end
  end
  state.tickets = next(tickets) and tickets
  state.leases = state.leases and next(state.leases) and state.leases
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
if batch.restore or batch.overrides or batch.corrections or batch.pause then
  adjust(state, buckets, rules, batch, now, stamp)
end
load_records()
trace()
for i = 1, #refunds do give_back(refunds[i]) end
for i = 1, #charges do grant(charges[i]) end
admit()
save()
return { stored, encode(reply) }
