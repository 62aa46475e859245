# A Varnish cache for an lbl5 farm. docs/varnish.md explains it, and gives the agent's command.
# Start varnishd with: -p vsl_mask=+ExpKill -p vsl_reclen=8192
vcl 4.1;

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
        return (purge);
    }
}

sub vcl_miss {
    if (req.http.Cache-Control ~ "only-if-cached") {
        return (synth(504));
    }
}
