-- The arithmetic of one bucket: the twin of backends/bucket.py, which explains the fields.
-- Buckets and rules are arrays, as they are stored and sent.

local LEVEL, REFILL_FROM, FULL_AT, CONFIGURED, OVERRIDE, OVERRIDE_AT = 1, 2, 3, 4, 5, 6
local NAME, LIMIT, WINDOW, PAUSE = 1, 2, 3, 4
local max, min = math.max, math.min

local function limit_of(bucket)
  return bucket[OVERRIDE] > 0 and bucket[OVERRIDE] or bucket[CONFIGURED]
end

local function refill(bucket, rule, now, stamp)
  bucket[CONFIGURED] = rule[LIMIT]
  local limit = limit_of(bucket)
  if now > bucket[REFILL_FROM] then
    bucket[LEVEL] = bucket[LEVEL] + (now - bucket[REFILL_FROM]) * limit / rule[WINDOW]
    bucket[REFILL_FROM] = now
  end
  if bucket[LEVEL] >= limit then
    bucket[LEVEL], bucket[FULL_AT] = limit, stamp
  end
end

local function draw(bucket, rule, amount, now)
  if amount > 0 then
    if bucket[LEVEL] >= limit_of(bucket) then
      bucket[REFILL_FROM] = max(bucket[REFILL_FROM], now + rule[PAUSE])
    end
    bucket[LEVEL] = bucket[LEVEL] - amount
  end
end

local function settle(bucket, rule, unused, granted, now, stamp)
  if unused < 0 then
    draw(bucket, rule, -unused, now)
  elseif granted >= bucket[FULL_AT] then -- Otherwise refill has already replaced it.
    bucket[LEVEL] = bucket[LEVEL] + unused
    refill(bucket, rule, now, stamp)
  end
end

local function seconds_until(bucket, rule, level, now)
  if bucket[LEVEL] >= level then return 0 end
  return max(bucket[REFILL_FROM] - now, 0) + (level - bucket[LEVEL]) * rule[WINDOW] / limit_of(bucket)
end
