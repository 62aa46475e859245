-- Keeps out of Traffic Server's store whatever may be one person's. plugin.config loads it.

-- Traffic Server compares a request's fields without case, which would confuse two people's tokens.
local safe_to_vary_on = { ["accept"] = true, ["accept-encoding"] = true, ["accept-language"] = true, ["origin"] = true }

local function field(name)
    return (ts.server_response.header[name] or ""):lower()
end

local function has_passed(date)
    local day, month, year, time = date:match("^%a+, (%d%d) (%a%a%a) (%d%d%d%d) (%d%d:%d%d:%d%d) gmt$")
    local place = month and ("janfebmaraprmayjunjulaugsepoctnovdec"):find(month)
    return not place or ("%s%02d%s%s"):format(year, (place + 2) / 3, day, time) <= os.date("!%Y%m%d%H:%M:%S")
end

-- A page with no lifetime would be stored stale, and served on `max-stale` or when the origin fails.
local function lasts()
    local control = "," .. field("Cache-Control")
    local seconds = control:match("[,%s]s%-maxage=(%d+)") or control:match("[,%s]max%-age=(%d+)")
    if seconds then
        return tonumber(seconds) > 0
    elseif ts.server_response.header["Expires"] then
        return not has_passed(field("Expires"))
    end
    -- A 304 need not repeat the lifetime.
    return ts.server_response.get_status() == 304
end

local function is_for_everyone()
    local marks = field("Cache-Control") .. field("Pragma") .. field("Surrogate-Control") .. field("CDN-Cache-Control")
    if marks:find("private") or marks:find("no%-store") or marks:find("no%-cache") then
        return false
    end
    for name in field("Vary"):gmatch("[^,]+") do
        name = name:match("^%s*(.-)%s*$")
        if name ~= "" and not safe_to_vary_on[name] then
            return false
        end
    end
    -- Traffic Server would give the cookie to everyone.
    return not ts.server_response.header["Set-Cookie"] and lasts()
end

-- Left to itself, Traffic Server also drops the copy that it has of such a page.
local function is_plainly_private()
    local control = "," .. field("Cache-Control") .. ","
    return not control:find('"') and (control:find(", *private *,") or control:find(", *no%-store *,"))
end

function do_global_read_response()
    -- Refuse first, so that an error here stores nothing.
    ts.http.set_server_resp_no_store(1)
    if is_plainly_private() then
        ts.http.set_server_resp_no_store(0)
    elseif is_for_everyone() then
        -- Traffic Server reads only the first line of Vary. This joins them.
        ts.server_response.header["Vary"] = ts.server_response.header["Vary"]
        ts.http.set_server_resp_no_store(0)
    end
    return 0
end

function do_global_read_request()
    local fields = ts.client_request.header
    -- Traffic Server's own key has the scheme that it fetches by, and knows nothing of key rules.
    if fields["L5-Key"] then
        ts.http.set_cache_url(fields["L5-Key"])
    end
    -- A proxy on this host makes its clients look local.
    if ts.client_request.get_method() == "PURGE"
        and (fields["Forwarded"] or fields["X-Forwarded-For"] or fields["X-Forwarded-Proto"] or fields["X-Real-IP"]) then
        ts.http.set_resp(403)
    end
    return 0
end
