-- wrk's script. Arguments: METHOD TEMPLATE FIRST COUNT ORDER BODY
--
-- Requests name the objects FIRST to FIRST + COUNT - 1, at random or in turn. In the template and
-- the body, {id} stands for the object's id and {shard} for its two folders. BODY is a file.
local head, body, first, count, is_random
local turn = 0

-- The same as object_id in rig.py.
local function id_of(number)
  return string.rep(string.format("%08X", (number * 2654435761) % 4294967296), 8)
end

function init(args)
  first, count, is_random = tonumber(args[3]), tonumber(args[4]), args[5] == "random"
  body = io.open(args[6], "rb"):read("*a")
  local length = #body:gsub("{id}", id_of(0))
  head = string.format("%s %s HTTP/1.1\r\nHost: cache\r\nAuthorization: %s\r\n%s\r\n", args[1],
    args[2], wrk.headers.Authorization, length > 0 and "Content-Length: " .. length .. "\r\n" or "")
  if body:find("{id}", 1, true) then head, body = head .. body, "" end
  before, between, after = head:match("^(.-){shard}(.-){id}(.*)$")
  if not before then before, after = head:match("^(.-){id}(.*)$") end
  math.randomseed(os.time())
end

function request()
  local id = id_of(first + (is_random and math.random(0, count - 1) or turn % count))
  turn = turn + 1
  if between then
    return before .. id:sub(1, 2) .. "/" .. id:sub(3, 4) .. between .. id .. after .. body
  end
  return before .. id .. after .. body
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("result %d %d %d %d %d %d\n", summary.requests, summary.duration,
    summary.bytes, errors.status, errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(99)))
end
