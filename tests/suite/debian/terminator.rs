use std::process::Command;

use harness::*;

#[test]
#[ignore = "needs curl, haproxy and openssl"]
fn haproxy_can_end_tls_in_front_with_either_version_of_the_proxy_protocol() {
    let origin = Mock::serving(|request| ok(request.field("x-forwarded-for")));
    let switch =
        SwitchConfig::reverse(origin.address).listener("proxy_protocol_from = '127.0.0.1'").start();
    let work = tempfile::TempDir::new().unwrap();
    let run = |program: &str, arguments: &str| {
        let mut command = Command::new(program);
        command
            .args(arguments.split(' '))
            .current_dir(&work)
            .env("PATH", "/usr/sbin:/usr/bin:/bin");
        Process::spawn(&mut command)
    };
    let certificate = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=a -keyout tls.pem.key -out tls.pem";
    assert!(run("openssl", certificate).wait().success());

    for option in ["send-proxy", "send-proxy-v2-ssl"] {
        let front = free_address();
        let back = switch.address;
        let config = format!(
            "global\n maxconn 10\nlisten tls\n bind {front} ssl crt tls.pem\n server switch {back} {option}\n"
        );
        std::fs::write(work.path().join("haproxy.cfg"), config).unwrap();
        let _haproxy = run("haproxy", "-db -f haproxy.cfg");
        eventually("HAProxy listened", || std::net::TcpStream::connect(front).is_ok());
        let mut curl = run(
            "curl",
            &format!("-sS --insecure --noproxy * --interface 127.0.0.77 https://{front}/"),
        );
        assert_eq!((curl.wait().success(), curl.output()), (true, "127.0.0.77".into()));
    }
}
