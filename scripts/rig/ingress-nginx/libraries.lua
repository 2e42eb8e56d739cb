-- Small versions of the libraries that ingress-nginx's Lua needs and Debian lacks. None of them
-- decides what a request or a response looks like, other than how a cookie's attributes are spelled.

local function provide(name, library)
  package.loaded[name] = library
end

-- Only features that no test turns on use these.
for _, name in ipairs({ "resty.global_throttle", "resty.http", "resty.ipmatcher" }) do
  provide(name, {})
end

local function succeed()
  return 0
end
provide("resty.lock", {
  new = function()
    return { lock = succeed, unlock = succeed }
  end,
})

-- Every backend of the rig is on loopback, and no name server is asked.
provide("resty.dns.resolver", {
  TYPE_A = 1,
  TYPE_AAAA = 28,
  new = function()
    return {
      query = function()
        return { { address = "127.0.0.1", ttl = 3600 } }
      end,
    }
  end,
})

local Balancer = {}
Balancer.__index = Balancer

function Balancer.new(_, nodes)
  local balancer = setmetatable({ turn = 0 }, Balancer)
  balancer:reinit(nodes)
  return balancer
end

function Balancer:reinit(nodes)
  self.nodes = nodes
  self.peers = {}
  for peer in pairs(nodes) do
    table.insert(self.peers, peer)
  end
  table.sort(self.peers)
end

function Balancer:find(key)
  self.turn = self.turn + 1
  local number = key and ngx.crc32_long(key) or self.turn
  return self.peers[number % #self.peers + 1]
end

provide("resty.roundrobin", Balancer)
provide("resty.chash", Balancer)

local Cookies = {}

function Cookies.new()
  return Cookies
end

function Cookies.get(_, name)
  return ngx.var["cookie_" .. name]
end

function Cookies.set(_, cookie)
  local parts = { cookie.key .. "=" .. cookie.value }
  local function add(is_wanted, text)
    if is_wanted then
      table.insert(parts, text)
    end
  end
  add(cookie.expires, "Expires=" .. tostring(cookie.expires))
  add(cookie.max_age, "Max-Age=" .. tostring(cookie.max_age))
  add(cookie.domain, "Domain=" .. tostring(cookie.domain))
  add(cookie.path, "Path=" .. tostring(cookie.path))
  add(cookie.secure, "Secure")
  add(cookie.httponly, "HttpOnly")
  add(cookie.samesite, "SameSite=" .. tostring(cookie.samesite))
  ngx.header["Set-Cookie"] = table.concat(parts, "; ")
  return true
end

provide("resty.cookie", Cookies)
