import { Script } from './client/script.js';

// An offset is the server's clock in microseconds, or just after the last offset if that is later. Each entry names
// the offset before it, which makes a chain: whatever was trimmed, evicted or rolled back shows as a link that does
// not fit. All offsets of a topic in one term of a primary leave the same remainder by 8, its lane, and the next term
// takes another. So whatever the clocks say, a new primary gives out no offset that the old one gave and then lost.

/**
 * Finds or makes the topic's head. KEYS are `TopicKeys`; ARGV starts with the head's life and `history.age`. A full
 * server lets a script go on once it has written, so each branch begins with a write that takes no memory.
 */
const HEAD = `
local head, log, seen = KEYS[1], KEYS[2], KEYS[3]
local ttl, age, stamp = tonumber(ARGV[1]), tonumber(ARGV[2]), ARGV[#ARGV]
local function whole(number) return string.format('%.0f', number) end
local function offsetOf(entry) return tonumber(string.sub(entry[1], 1, -3)) end
local function sizeOf(entry) return #entry[2][4] - string.find(entry[2][4], '\\n', 1, true) end

local clock = redis.call('TIME')
local now = clock[1] * 1000000 + clock[2]
local cutoff = now - age * 1000
local run, term, doubt, inherited = string.match(stamp, '^(%w*) (%w*) (.) (%w*)$')
local epoch, last, knownRun, bytes, oldest, knownTerm, lane, fork, keyed =
  unpack(redis.call('HMGET', head, 'epoch', 'offset', 'run', 'bytes', 'oldest', 'term', 'lane', 'fork', 'keyed'))
lane = tonumber(lane) or 0
local function nextOffset()
  local earliest = math.max(now, last + 1)
  return whole(earliest + (lane - earliest) % 8)
end

-- A node that knows nothing of terms leaves the field out, or leaves that of an earlier run.
if knownTerm and string.sub(knownTerm, 1, #knownRun) ~= knownRun then knownTerm, fork = false, false end
-- Redis forgets a promotion after a long time without replicas. The term is then the run again, but is no new one.
local promotedAgain = knownTerm and knownTerm ~= term and term ~= run
if not epoch then
  epoch, last = string.sub(redis.sha1hex(run .. whole(now)), 1, 10), '0'
  redis.call('UNLINK', log)
  redis.call('HSET', head, 'epoch', epoch, 'offset', last, 'run', run, 'term', term)
  redis.call('PEXPIRE', head, ttl)
elseif knownRun ~= run or promotedAgain then
  lane, fork = (lane + 1 + now % 7) % 8, last
  -- The primary before this one may have taken more. An offset with no entry breaks the chain.
  if doubt == '?' and (knownTerm or knownRun) ~= inherited then last = nextOffset() end
  redis.call('PEXPIRE', head, ttl, 'GT')
  redis.call('HSET', head, 'offset', last, 'run', run, 'term', term, 'lane', lane, 'fork', fork)
end
`;

/**
 * Further ARGV: `history.count`, `history.bytes`, the record, its payload's size, and the idempotency key (or
 * nothing) with its age and count. Returns the epoch and the offset. The first line has a server that is out of
 * memory refuse the script before it writes.
 */
export const PUBLISH = new Script(`#!lua
${HEAD}
local maxCount, maxBytes, record, size, key = tonumber(ARGV[3]), tonumber(ARGV[4]), ARGV[5], ARGV[6], ARGV[7]
local offset = nextOffset()

local keyAge = tonumber(ARGV[8])
if key ~= '' then
  if (tonumber(keyed) or 0) > now and redis.call('PTTL', seen) == -2 then
    return redis.error_reply('EVICTED the idempotency keys of this topic were evicted, so a retry cannot be recognized for '
      .. whole((keyed - now) / 1000) .. ' ms')
  end
  redis.call('ZREMRANGEBYSCORE', seen, '-inf', whole(now - keyAge * 1000))
  local first = redis.call('ZSCORE', seen, key)
  if first then return { epoch, tonumber(first) } end
  ttl = math.max(ttl, keyAge)
end

bytes, oldest = tonumber(bytes) or 0, tonumber(oldest) or 0
if maxCount > 0 then
  redis.call('XADD', log, offset .. '-0', 'p', last, 'r', record)
  redis.call('PEXPIRE', log, age)
  local count, from = redis.call('XLEN', log), '-'
  if count == 1 then bytes, oldest = 0, tonumber(offset) end
  bytes = bytes + size
  while count > 0 and (count > maxCount or bytes > maxBytes or oldest <= cutoff) do
    local entry = redis.call('XRANGE', log, from, '+', 'COUNT', 1)[1]
    oldest = offsetOf(entry)
    if count <= maxCount and bytes <= maxBytes and oldest > cutoff then break end
    count, bytes, from = count - 1, bytes - sizeOf(entry), '(' .. entry[1]
  end
  if from ~= '-' then redis.call('XTRIM', log, 'MAXLEN', count) end
end

redis.call('HSET', head, 'offset', offset, 'bytes', whole(bytes), 'oldest', whole(oldest))
redis.call('PEXPIRE', head, ttl, 'GT')
-- A script that fails is not undone, so the key comes after the message.
if key ~= '' then
  redis.call('ZADD', seen, offset, key)
  redis.call('HSET', head, 'keyed', whole(now + keyAge * 1000))
  -- The volatile-ttl policy evicts what expires first, which should be streams and then heads.
  redis.call('PEXPIRE', seen, ttl + keyAge)
  redis.call('ZREMRANGEBYRANK', seen, 0, whole(-1 - ARGV[9]))
end
redis.call('SPUBLISH', KEYS[4], epoch .. ' ' .. offset .. ' ' .. last .. ' ' .. record)
return { epoch, tonumber(offset) }
`);

/**
 * Further ARGV: the epoch and offset to read after, and the page's count and bytes. Returns the epoch, the topic's
 * end, the offset that the entries follow, and then an offset and a record for each. They stop where the chain does.
 */
export const READ = new Script(`${HEAD}
if redis.call('PTTL', head) < ttl * 0.9 then redis.call('PEXPIRE', head, ttl) end
local after = ARGV[3] == epoch and tonumber(ARGV[4]) or 0
local count, room = tonumber(ARGV[5]), tonumber(ARGV[6])
local page = { epoch, tonumber(last), tonumber(last) }
if count == 0 or after == page[2] then return page end

-- A cursor at a message that the last primary lost may be above the offsets that this one has given out since.
if fork and after > tonumber(fork) and after % 8 ~= lane and #redis.call('XRANGE', log, whole(after), whole(after)) == 0 then
  after = tonumber(fork)
end

local previous
local average = (tonumber(bytes) or 0) / math.max(redis.call('XLEN', log), 1) + 1
after = math.max(after, cutoff)
repeat
  local wanted = math.min(count, math.floor(room / average) + 1, 128)
  local entries = redis.call('XRANGE', log, whole(after + 1), '+', 'COUNT', wanted)
  for _, entry in ipairs(entries) do
    local before = tonumber(entry[2][2])
    room = room - sizeOf(entry)
    if not previous then page[3] = before elseif before ~= previous or room < 0 then return page end
    previous = offsetOf(entry)
    page[#page + 1] = previous
    page[#page + 1] = entry[2][4]
  end
  after, count = previous, count - #entries
until #entries < wanted or count == 0 or room < 0
return page
`);

/** Deletes the head of a topic that never had a message, unless some node listens to it. */
export const FORGET = new Script(`
if redis.call('HEXISTS', KEYS[1], 'bytes') == 0 and redis.call('PUBSUB', 'SHARDNUMSUB', KEYS[4])[2] == 0 then
  redis.call('DEL', KEYS[1])
end
`);
