# A Varnish cache for an lbl5 farm. docs/caches/varnish.md explains it, and gives the agent's command.
# Start varnishd with these. The first two are for the agent, and the rest take heads as large as the switch does.
#   -p vsl_mask=+ExpKill -p vsl_reclen=8192
#   -p http_max_hdr=320 -p http_req_hdr_len=64k -p http_req_size=72k -p http_resp_hdr_len=64k -p http_resp_size=72k
#   -p workspace_client=320k -p workspace_backend=320k
vcl 4.1;

import std;

# Your origin, or the parent listener of a switch that has sites.
backend origin {
    .host = "127.0.0.1";
    .port = "3000";
    # As long as the switch lets a body stand still.
    .between_bytes_timeout = 300s;
}

acl switches {
    "127.0.0.0"/8;
}

sub vcl_recv {
    # Varnish cuts an http:// URL down to its path by itself. The scheme stays in the key.
    if (req.http.L5-Key) {
        set req.url = regsub(req.url, "^https://[^/]*", "");
    }

    # Without this, PURGE goes on to the origin.
    if (req.method == "PURGE") {
        if (client.ip !~ switches) {
            return (synth(403));
        }
        # A proxy on this host makes its clients look local. Varnish has added one address itself.
        if (req.http.X-Forwarded-For ~ "," || req.http.Forwarded || req.http.X-Forwarded-Proto || req.http.X-Real-IP) {
            return (synth(403));
        }
        return (purge);
    }
}

sub vcl_hash {
    # A switch that has TLS, sites or key rules names the key itself. An http one is hashed as Varnish
    # hashes its own, so that stored objects stay in use.
    if (req.http.L5-Key) {
        if (req.http.L5-Key ~ "^http:") {
            hash_data(regsub(req.http.L5-Key, "^http://[^/]*", ""));
            hash_data(regsub(req.http.L5-Key, "^http://([^/]*).*", "\1"));
        } else {
            hash_data(req.http.L5-Key);
        }
        return (lookup);
    }
}

sub vcl_miss {
    if (req.http.Cache-Control ~ "(?i)(^|[,\s])only-if-cached") {
        return (synth(504));
    }
}

sub vcl_backend_response {
    # The built-in VCL ignores Cache-Control if there is a Surrogate-Control.
    std.collect(beresp.http.Surrogate-Control);
    std.collect(beresp.http.CDN-Cache-Control);
    if (beresp.http.Cache-Control + beresp.http.Surrogate-Control + beresp.http.CDN-Cache-Control
        ~ "(?i)private|no-store|no-cache") {
        call vcl_beresp_hitmiss;
    }

    # Varnish would keep any page for two minutes, even with `Expires: 0`. Only a file's date earns that.
    if (beresp.http.Cache-Control !~ "(?i)(^|[,\s])(max-age|s-maxage)=" && std.time(beresp.http.Expires, now) <= now
        && (beresp.http.Expires || !beresp.http.Last-Modified)) {
        call vcl_beresp_hitmiss;
    }

    # The built-in VCL sees a * only where it stands alone.
    if (beresp.http.Vary ~ "\*") {
        call vcl_beresp_hitmiss;
    }
}
