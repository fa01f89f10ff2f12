async fn mistakes() {
    sim::select! {}
    sim::select! { work() => {} }
    sim::select! { else => {} () = async {} => {} }
}

fn main() {}
