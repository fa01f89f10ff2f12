//! nginx with two workers, which its master replaces when it is told to reload.

use std::io::Result;

use crate::common::{NEEDS_CURL, command, lossy_hosts, power_cut, repeats, run, serve, wait_for};

const NGINX: &str = "/usr/sbin/nginx -e stderr -c /site/nginx.conf";
const CURL: &str = "/usr/bin/curl --silent --show-error --fail --max-time 100";

fn configuration(greeting: &str) -> String {
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|it| format!("{it}_temp_path /tmp/{it};"));
    format!(
        "daemon off; worker_processes 2; pid /tmp/nginx.pid; error_log stderr notice; events {{}}
         http {{
             access_log /dev/stdout; sendfile on; {}
             server {{
                 listen 80; root /site;
                 location /hello {{ return 200 {greeting}; }}
                 location /proxied/ {{ proxy_pass http://server/; }}
             }}
         }}",
        folders.join(" ")
    )
}

#[test]
fn nginx_serves_files_through_a_reload_and_a_crash() {
    repeats("nginx", &[("/usr/sbin/nginx", "nginx"), NEEDS_CURL]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    let page = String::from_iter((0..40_000).map(|number| format!("{number}\n")));
    server.disk().write("/site/page", &page)?;
    server.disk().write("/site/nginx.conf", configuration("first"))?;
    serve(&server, || command(NGINX));
    let download = async |path| {
        run(&client, &format!("{CURL} --output /tmp/page http://server/{path}")).await?;
        assert!(client.disk().read("/tmp/page")? == page.as_bytes(), "{path} has come damaged");
        Result::Ok(())
    };
    let hello = format!("{CURL} http://server/hello");
    wait_for(&client, &hello, "first").await?;
    download("page").await?;

    server.disk().write("/site/nginx.conf", configuration("second"))?;
    run(&server, &format!("{NGINX} -s reload")).await?;
    wait_for(&client, &hello, "second").await?;

    power_cut(&[server]).await;
    wait_for(&client, &hello, "second").await?;
    download("proxied/page").await
}
