-- Admits where acquire.lua would, in a third of its time, in the usual case alone: buckets that
-- have room and no line, and no pause. Otherwise it changes nothing and returns nothing.
-- KEYS: the buckets, and then the pauses.
-- ARGV: the most requests to admit, and then for each bucket its capacity, interval, cost and birth.
-- Returns how many are admitted, and then each bucket's room.
local time, packed = redis.call('TIME'), redis.call('MGET', unpack(KEYS))
local now, count, buckets, states = time[1] * 1e6 + time[2], ARGV[1] + 0, (#ARGV - 1) / 4, {}
for index = buckets + 1, #KEYS do
  if packed[index] then return {} end
end
for index = 1, buckets do
  local state = packed[index] and cmsgpack.unpack(packed[index])
  if not state or not state.used or state.line[1] or state.born ~= ARGV[index * 4 + 1] + 0 then return {} end
  local figures = state.figures
  if figures.capacity ~= ARGV[index * 4 - 2] + 0 or figures.time ~= ARGV[index * 4 - 1] + 0 then return {} end
  local used = state.used - math.max(now - state.at, 0) / figures.time
  state.used, state.at = used >= -figures.lateness / figures.time and used or 0, now
  count = math.min(count, math.floor((figures.capacity - state.used) / ARGV[index * 4]))
  states[index] = state
end
if count < 1 then return {} end

local answer = { count }
for index, state in ipairs(states) do
  state.used = state.used + count * ARGV[index * 4]
  local millis = math.min(math.max(state.used, 0) * state.figures.time / 1000, 2 ^ 42) + 1001
  redis.call('SET', KEYS[index], cmsgpack.pack(state), 'PX', string.format('%d', millis))
  answer[index + 1] = state.figures.capacity - state.used
end
return answer
