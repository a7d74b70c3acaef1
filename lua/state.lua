-- A family's state as JSON: the twin of backends/state.py.
-- It is written by hand because cjson keeps only 14 digits, and a time in microseconds has 16.

local FORMAT = 1
local REQUEST, SINCE, EXPIRES, NEEDS = 1, 2, 3, 4
local format, concat, quoted = string.format, table.concat, cjson.encode

local function exact(number)
  return format('%.17g', number)
end

local function encode_list(items, encode)
  local parts = {}
  for i, item in ipairs(items) do parts[i] = encode(item) end
  return '[' .. concat(parts, ',') .. ']'
end

local function encode_map(items, encode)
  local parts = {}
  for key, item in pairs(items) do parts[#parts + 1] = quoted(key) .. ':' .. encode(item) end
  return '{' .. concat(parts, ',') .. '}'
end

local function encode_bucket(bucket)
  return format('[%.17g,%.17g,%.17g,%.17g,%.17g,%.17g]', unpack(bucket))
end

local function encode_ticket(ticket)
  return format('[%s,%.17g,%.17g,%s]',
    quoted(ticket[REQUEST]), ticket[SINCE], ticket[EXPIRES], encode_map(ticket[NEEDS], exact))
end

local function encode_state(state)
  return format('{"format":%d,"born":%.17g,"stamp":%.17g,"buckets":', FORMAT, state.born, state.stamp)
    .. encode_map(state.buckets, encode_bucket)
    .. ',"tickets":' .. encode_map(state.tickets, encode_ticket) .. '}'
end

local function decode_state(stored)
  if stored then return cjson.decode(stored) end
  return { format = FORMAT, born = 0, stamp = 0, buckets = {}, tickets = {} }
end
