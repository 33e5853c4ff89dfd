-- wrk's script. Arguments: METHOD TEMPLATE KEYS BODY
--
-- Each request takes the next line of the file KEYS: an id, and perhaps a space and an end for the
-- body. In the template and in the file BODY, {id} stands for the id; in the template, {shard}
-- stands for its two folders.
local ids, endings, turn = {}, {}, 0
local before, between, after, body

function init(args)
  for line in io.lines(args[3]) do
    local next = #ids + 1
    ids[next], endings[next] = line:match("^(%S+) ?(.*)$")
  end
  body = io.open(args[4], "rb"):read("*a")
  local length = #body:gsub("{id}", ids[1]) + #endings[1]
  local head = string.format("%s %s HTTP/1.1\r\nHost: cache\r\nAuthorization: %s\r\n%s\r\n", args[1],
    args[2], wrk.headers.Authorization, length > 0 and "Content-Length: " .. length .. "\r\n" or "")
  if body:find("{id}", 1, true) then head, body = head .. body, "" end
  before, between, after = head:match("^(.-){shard}(.-){id}(.*)$")
  if not before then before, after = head:match("^(.-){id}(.*)$") end
end

function request()
  turn = turn % #ids + 1
  local id = ids[turn]
  local shard = between and id:sub(1, 2) .. "/" .. id:sub(3, 4) .. between or ""
  return before .. shard .. id .. after .. body .. endings[turn]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format("result %d %d %d %d %d %d\n", summary.requests, summary.duration,
    summary.bytes, errors.status, errors.connect + errors.read + errors.write + errors.timeout,
    latency:percentile(99)))
end
