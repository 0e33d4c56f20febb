-- Admits where acquire.lua would, in a third of its time, in the usual case alone: buckets that
-- have room and no line, and no pause. Otherwise it changes nothing and returns nothing.
-- KEYS: the buckets, and then the pauses.
-- ARGV[1]: doubles. The most requests to admit, and then for each bucket its capacity, interval,
-- cost and birth.
-- Returns how many are admitted, and then each bucket's room.
local floor, input = math.floor, ARGV[1]
local time, states = redis.call('TIME'), redis.call('MGET', unpack(KEYS))
local now, buckets, count = time[1] * 1e6 + time[2], (#input - 8) / 32, struct.unpack('<d', input)
for index = buckets + 1, #states do
  if states[index] then return {} end
end
local answer = {}
for index = 1, buckets do
  local capacity, interval, cost, born = struct.unpack('<dddd', input, index * 32 - 23)
  local state = states[index] and cmsgpack.unpack(states[index])
  if not state or not state.used or state.line[1] or state.born ~= born or now < state.at then return {} end
  local figures, used = state.figures, state.used - (now - state.at) / interval
  if figures.capacity ~= capacity or figures.time ~= interval then return {} end
  if used < -figures.lateness / interval then used = 0 end
  state.used, state.at, states[index], answer[index + 1] = used, now, state, cost
  if count * cost > capacity - used then count = floor((capacity - used) / cost) end
end
if count < 1 then return {} end

answer[1] = count
for index = 1, buckets do
  local state = states[index]
  local used = state.used + count * answer[index + 1]
  local millis = used * state.figures.time / 1000
  state.used, answer[index + 1] = used, state.figures.capacity - used
  -- A string spares Redis the writing out of a number.
  redis.call('SET', KEYS[index], cmsgpack.pack(state), 'PX', millis < 1000 and '2000' or floor(math.min(millis, 2 ^ 42)) + 1001)
end
return answer
