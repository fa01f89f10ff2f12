//! Python's threaded HTTP server, with SQLite for its data, and its HTTP client.

use std::io::Result;

use sim::net::Host;

use crate::common::{command, counts_through, lossy_hosts, repeats, serve};

const SERVER: &str = r#"
import contextlib, http.server, sqlite3

class Counter(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        with contextlib.closing(sqlite3.connect("/app/numbers.db")) as database, database:
            database.execute("pragma synchronous = extra")
            database.execute("create table if not exists numbers (number integer primary key)")
            number = database.execute("insert into numbers values (null)").lastrowid
        self.send_response(200)
        self.send_header("Content-Length", len(str(number)))
        self.end_headers()
        self.wfile.write(str(number).encode())

http.server.ThreadingHTTPServer(("", 8080), Counter).serve_forever()
"#;

const CLIENT: &str = r#"
import http.client

connection = http.client.HTTPConnection("server", 8080, timeout=3)
connection.request("GET", "/")
print(int(connection.getresponse().read()))
"#;

#[test]
fn python_keeps_each_acknowledged_number_through_crashes() {
    repeats("python", &[("/usr/bin/python3", "python3")]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    server.disk().write("/app/server.py", SERVER)?;
    client.disk().write("/app/client.py", CLIENT)?;
    serve(&server, || command("/usr/bin/python3 /app/server.py"));
    counts_through(Host::crash, &server, &client, "/usr/bin/python3 /app/client.py").await
}
