//! Node's HTTP server, which syncs a file on libuv's threads, and its HTTP client.

use std::io::Result;

use sim::net::Host;

use crate::common::{command, counts_through, lossy_hosts, repeats, serve};

const SERVER: &str = r#"
import { open } from "node:fs/promises";
import { createServer } from "node:http";

const tally = await open("/app/tally", "a");
createServer(async (request, response) => {
    await tally.write("|");
    const { size } = await tally.stat();
    await tally.sync();
    console.log(new Date(), request.socket.remoteAddress, size, Math.random());
    response.end(`${size}`);
}).listen(8080);
"#;

const CLIENT: &str = r#"
const fail = (error) => { throw error; };
require("node:http")
    .get("http://server:8080/", { signal: AbortSignal.timeout(3000) })
    .on("error", fail)
    .on("response", (response) => response.on("error", fail).pipe(process.stdout));
"#;

#[test]
fn node_keeps_each_acknowledged_number_through_crashes() {
    repeats("node", &[("/usr/bin/node", "nodejs")]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    server.disk().write("/app/server.mjs", SERVER)?;
    server.disk().write("/app/tally", [])?;
    client.disk().write("/app/client.js", CLIENT)?;
    serve(&server, || command("/usr/bin/node /app/server.mjs"));
    counts_through(Host::crash, &server, &client, "/usr/bin/node /app/client.js").await
}
