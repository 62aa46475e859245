# A Varnish cache for an lbl5 farm. docs/varnish.md explains it, and gives the agent's command.
# Start varnishd with: -p vsl_mask=+ExpKill -p vsl_reclen=8192
vcl 4.1;

import std;

backend origin {
    .host = "127.0.0.1";
    .port = "3000";
}

acl switches {
    "127.0.0.0"/8;
}

sub vcl_recv {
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

    # For Vary, Varnish compares only the first line of a request's field.
    std.collect(req.http.Accept);
    std.collect(req.http.Accept-Language);
    std.collect(req.http.Origin);
}

sub vcl_miss {
    if (req.http.Cache-Control ~ "only-if-cached") {
        return (synth(504));
    }
}

sub vcl_backend_response {
    # The built-in VCL ignores Cache-Control if there is a Surrogate-Control.
    std.collect(beresp.http.Surrogate-Control);
    std.collect(beresp.http.CDN-Cache-Control);
    std.collect(beresp.http.Pragma);
    if (beresp.http.Cache-Control + beresp.http.Surrogate-Control + beresp.http.CDN-Cache-Control + beresp.http.Pragma
        ~ "(?i)private|no-store|no-cache") {
        call vcl_beresp_hitmiss;
    }

    # A page with no lifetime may be one person's. Varnish would give it two minutes, even with `Expires: 0`.
    if (beresp.http.Cache-Control !~ "(?i)(^|[,\s])(max-age|s-maxage)=" && std.time(beresp.http.Expires, now) <= now) {
        call vcl_beresp_hitmiss;
    }

    # Only the fields that vcl_recv collects are safe to vary on. Varnish rewrites Accept-Encoding itself.
    if (regsuball(beresp.http.Vary, "(?i)(^|,)\s*(Accept|Accept-Encoding|Accept-Language|Origin)\s*(?=,|$)", "") ~ "[^,\s]") {
        call vcl_beresp_hitmiss;
    }
}
